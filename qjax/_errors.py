"""The errors that the layers tell apart. Each is a ValueError to the user, apart from the warning."""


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
