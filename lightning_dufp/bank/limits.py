"""How much fits in this machine's memory, and quick refusals of what fits nowhere."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil
from torch import Tensor

from lightning_dufp.bank.scratch import is_shared, scratch_folder
from lightning_dufp.errors import DuFPError
from lightning_dufp.files.machine import CACHE_VARIABLE

MAX_WIDTH = 16_384
MEMORY_SHARE = 0.6
_SMALL_BYTES = 32 << 20
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def memory_bytes() -> int:
    """The machine's memory, or the limit of the container, the job or the process if that is less."""
    limits = [psutil.virtual_memory().total]
    for file in _group_limit_files():
        with suppress(ValueError, OSError):  # "max" means no limit.
            limits.append(int(file.read_text()))
    if hasattr(psutil, "RLIMIT_DATA"):
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_DATA)[0])
    return int(min(limit for limit in limits if limit > 0))


def _group_limit_files() -> Iterator[Path]:
    """A container's limit is at the root of its control groups. A Slurm job's is on the way down to our own group."""
    groups = {PurePosixPath("/")}
    with suppress(OSError):
        for _, controllers, own in (line.split(":", 2) for line in _OWN_GROUPS.read_text().splitlines()):
            if not controllers or "memory" in controllers.split(","):
                groups |= {PurePosixPath(own), *PurePosixPath(own).parents}
    for group in groups:
        yield _GROUPS.joinpath(*group.parts[1:], "memory.max")
        yield _GROUPS.joinpath("memory", *group.parts[1:], "memory.limit_in_bytes")


def fits_in_memory(nbytes: int) -> bool:
    """Whether this process can take so much more, and leave room for the user's own work."""
    if nbytes <= _SMALL_BYTES:  # Asking the system would take longer than ranking a small pool.
        return True
    own = psutil.Process().memory_info()
    held = own.rss - getattr(own, "shared", 0)  # Pages of mapped files are given up when memory is short.
    return bool(nbytes <= MEMORY_SHARE * min(memory_bytes() - held, psutil.virtual_memory().available))


def may_copy(rows: Tensor, nbytes: int) -> bool:
    """Whether to keep ``nbytes`` that are derived from a bank's ``rows``. That would undo the sharing of a bank."""
    return nbytes <= _SMALL_BYTES or (not is_shared(rows) and fits_in_memory(nbytes))


def require_width(width: int) -> None:
    if width > MAX_WIDTH:
        raise DuFPError(
            f"The features are {width:,} wide, and the limit is {MAX_WIDTH:,}. Pool them first: "
            "average over height and width, or point `layer=` at a pooling layer."
        )


def require_room(rows: int, widths: Sequence[int], item_bytes: int, spooled: bool = False) -> None:
    """Refuse a bank that fits neither in memory nor on a disk. ``spooled`` rows take as much of the disk again."""
    needed = rows * sum(widths) * item_bytes
    if not fits_in_memory(needed) and scratch_folder(2 * needed if spooled else needed) is None:
        raise DuFPError(
            f"A bank of {rows:,} x {sum(widths):,} needs {needed / 1e9:.1f} GB, and this machine lacks the free "
            f"memory or disk to build it. Set the environment variable {CACHE_VARIABLE} to a folder on a "
            "larger disk, subsample the bank with `DuFP(max_per_class=...)`, or halve it with `DuFP(half=True)`."
        )
