"""Tensors that live in a file. The system keeps what is in use in memory, once for all processes."""

import errno
import math
import mmap
import os
import shutil
import tempfile
import uuid
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

import psutil
import torch
from torch import Tensor

from lightning_dufp.errors import DuFPError
from lightning_dufp.files.machine import CACHE_VARIABLE, cache_folder

_SPARE_BYTES = 256 << 20  # Left free for the user's checkpoints and logs.
_ALIGNMENT = 64
# Windows deletes a temporary file when its last user goes. Elsewhere we unlink it while it is in use.
_FLAGS = getattr(os, "O_BINARY", 0) | getattr(os, "O_TEMPORARY", 0)


class Spec(NamedTuple):
    shape: tuple[int, ...]
    dtype: torch.dtype

    @classmethod
    def of(cls, tensor: Tensor) -> "Spec":
        return cls(tuple(tensor.shape), tensor.dtype)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def bytes_of(tensor: Tensor) -> memoryview:
    """A host tensor's bytes: its own memory if it is contiguous, and a copy otherwise."""
    flat = tensor.detach().contiguous().as_strided((tensor.numel(),), (1,))  # One value may have any stride.
    return flat.view(torch.uint8).numpy().data


def tensor_in(mapping: mmap.mmap | memoryview, start: int, spec: Spec) -> Tensor:
    """The mapping lives as long as the tensor does."""
    if spec.nbytes == 0:
        return torch.empty(spec.shape, dtype=spec.dtype)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given buffer is not writable")
        return torch.frombuffer(mapping, dtype=spec.dtype, count=math.prod(spec.shape), offset=start).view(spec.shape)


def mark_shared(tensor: Tensor) -> None:
    vars(tensor.untyped_storage())["dufp_shared"] = True


def is_shared(tensor: Tensor) -> bool:
    """Whether other processes of this run map the same rows."""
    return hasattr(tensor.untyped_storage(), "dufp_shared")


def scratch_folder(nbytes: int) -> Path | None:
    """A folder on a disk with room for ``nbytes``, if there is one."""
    for folder in _folders():
        with suppress(OSError):
            if shutil.disk_usage(folder).free >= nbytes + _SPARE_BYTES:
                return folder
    return None


def _folders() -> Iterator[Path]:
    """On a cluster the temporary folder is the machine's own, while the cache may be in a home on the network."""
    if not os.environ.get(CACHE_VARIABLE):
        with suppress(OSError):
            if not _is_in_memory(temporary := Path(tempfile.gettempdir()).resolve()):
                yield temporary
    with suppress(DuFPError, OSError):
        yield cache_folder()


def _is_in_memory(folder: Path) -> bool:
    mounts = [mount for mount in psutil.disk_partitions(all=True) if folder.is_relative_to(mount.mountpoint)]
    return bool(mounts) and max(mounts, key=lambda mount: len(mount.mountpoint)).fstype in ("tmpfs", "ramfs")


class ScratchFile:
    """Tensors in one file, which is gone once it is unlinked and no process holds them."""

    def __init__(self, path: Path, specs: Sequence[Spec], create: bool) -> None:
        *starts, size = accumulate((-(-spec.nbytes // _ALIGNMENT) * _ALIGNMENT for spec in specs), initial=0)
        self.path, size = path, max(size, _ALIGNMENT)
        handle = os.open(path, _FLAGS | (os.O_RDWR | os.O_CREAT | os.O_EXCL if create else os.O_RDONLY), 0o600)
        try:
            if create:
                _reserve(handle, size)
            self._mapping = mmap.mmap(handle, size, access=mmap.ACCESS_WRITE if create else mmap.ACCESS_READ)
        except BaseException:
            if create:
                self.unlink()
            raise
        finally:
            os.close(handle)
        self.tensors = [tensor_in(self._mapping, start, spec) for start, spec in zip(starts, specs, strict=True)]

    @classmethod
    def create(cls, specs: Sequence[Spec]) -> "ScratchFile | None":
        """Make a file of zeros to fill, unless no disk has room for it."""
        if (folder := scratch_folder(sum(spec.nbytes for spec in specs))) is not None:
            with suppress(OSError):
                return cls(folder / f"lightning-dufp-{uuid.uuid4().hex}", specs, create=True)
        return None

    def unlink(self) -> None:
        with suppress(OSError):
            self.path.unlink()


def _reserve(handle: int, size: int) -> None:
    """Take the disk's blocks now: if the disk filled up under a mapping, the system would kill the process."""
    os.ftruncate(handle, size)
    try:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(handle, 0, size)
    except OSError as error:
        if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
            raise
