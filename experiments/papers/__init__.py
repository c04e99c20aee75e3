"""The tables and figures of the five papers, regenerated. Each module has a `run()`."""
