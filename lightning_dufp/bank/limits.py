"""Quick refusals of banks that would not fit."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from lightning_dufp.errors import DuFPError

MAX_WIDTH = 16_384
MEMORY_SHARE = 0.6
_ASSUMED_MEMORY = 64 << 30  # Where the platform does not tell.


def memory_bytes() -> int:
    """The machine's memory, or the container's if that is less."""
    total = _ASSUMED_MEMORY
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            total = min(total, int(Path(limit).read_text()))
    return total


def require_width(width: int) -> None:
    if width > MAX_WIDTH:
        raise DuFPError(
            f"The features are {width:,} wide, and the limit is {MAX_WIDTH:,}. Pool them first: "
            "average over height and width, or point `layer=` at a pooling layer."
        )


def require_room(rows: int, widths: Sequence[int], item_bytes: int, copies: int = 1) -> None:
    """``copies`` is the number of processes on this machine, since each holds the whole bank."""
    needed, allowed = rows * sum(widths) * item_bytes * copies, MEMORY_SHARE * memory_bytes()
    if needed > allowed:
        raise DuFPError(
            f"A bank of {rows:,} x {sum(widths):,} needs {needed / 1e9:.1f} GB on this machine, and the limit is "
            f"{allowed / 1e9:.1f} GB ({MEMORY_SHARE:.0%} of its memory). Subsample it with "
            "`DuFP(max_per_class=...)`, or halve it with `DuFP(half=True)`."
        )
