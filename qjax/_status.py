"""What happened at each point of a sweep. This module imports no JAX, so that `import qjax` stays light."""

import enum


class Status(enum.IntEnum):
    """The values of a sweep's `status` variable."""

    PENDING = -1
    OK = 0
    OUT_OF_RANGE = 1
    NOT_CONVERGED = 2
    NOT_A_NUMBER = 3

    @property
    def words(self) -> str:
        """The status as a person reads it, such as "out of range"."""
        return self.name.lower().replace("_", " ")
