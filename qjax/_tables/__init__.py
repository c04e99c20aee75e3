"""Users' tables in and result tables out: one reader and one writer for each format, and their plots."""
