"""The errors and warnings that the layers tell apart. Each error is a ValueError to the user."""

import inspect
import warnings


class OutOfRangeError(ValueError):
    """An argument has a value that its model does not take."""


class ArgumentError(TypeError, ValueError):
    """An argument is missing or unknown."""


class TooLargeError(ValueError):
    """A request needs more memory, disk or time than there is. Raised before anything is allocated."""


class FullDeviceError(TooLargeError):
    """A device has run out of memory while it computed."""


class SweepWarning(UserWarning):
    """Some points of a sweep, or some rows of a table of problems, have no trustworthy result."""


class DesignWarning(UserWarning):
    """An answer needs a second look: it rests on a guess, or on a formula that is far from the real system."""


def warn_caller(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the line of the user's code that called qjax."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "qjax":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
