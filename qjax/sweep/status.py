"""What happened at each point."""

import enum


class Status(enum.IntEnum):
    """The values of a sweep's `status` variable."""

    PENDING = -1
    OK = 0
    OUT_OF_RANGE = 1
    NOT_CONVERGED = 2
    NOT_A_NUMBER = 3


class SweepWarning(UserWarning):
    """Some points of a sweep have no trustworthy result."""
