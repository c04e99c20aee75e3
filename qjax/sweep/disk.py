"""Refusing output that cannot fit on its disk."""

import shutil
from pathlib import Path

from qjax._messages import readable_bytes
from qjax._numerics.machine import TooLargeError


def require_disk(path: Path, needed: float, points: int) -> None:
    """Refuse to write `needed` bytes, the results at so many `points`, where `path` is or will be."""
    target = path.resolve()
    free = shutil.disk_usage(next(place for place in (target, *target.parents) if place.exists())).free
    if needed > free:
        raise TooLargeError(
            f"the results at {points:,} points would need about {readable_bytes(needed)} in {path}, and its disk has "
            f"{readable_bytes(free)} free. Make room, write elsewhere, keep fewer metrics, or use a coarser grid."
        )
