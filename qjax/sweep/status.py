"""The status codes of a sweep's points, and the warning that counts the bad ones."""

from qjax._errors import SweepWarning
from qjax._status import Status

__all__ = ["Status", "SweepWarning"]
