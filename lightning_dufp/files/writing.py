"""Writes that either finish or leave the earlier file as it was."""

import errno
import os
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lightning_dufp.files.machine import cache_entry, cache_folder, local_copy, version_of
from lightning_dufp.files.places import PathLike, name_of, place, remote

# These show a new object only once all of it has arrived, and have no rename.
_OBJECT_STORES = {"s3", "gs", "gcs", "abfs", "az", "oci", "oss"}
_LOST_DATA = {errno.EIO, errno.ENOSPC, errno.EDQUOT}
_PAUSES = (0.05, 0.2, 0.5)


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a local scratch file, and move or upload it to ``path`` if the block succeeds.

    Close the file before the block ends. A failure is an ``OSError``, and leaves an earlier file whole.
    """
    target = place(path)
    folder = target.parent if isinstance(target, Path) else cache_folder()
    folder.mkdir(parents=True, exist_ok=True)
    scratch = folder / _hidden(name_of(target), "partial")
    try:
        scratch.open("wb").close()
        usual_mode = scratch.stat().st_mode
        yield scratch
        if isinstance(target, str):
            _upload(scratch, target)
        else:
            with suppress(OSError):  # Some writers leave the file to its owner alone, and some mounts have no modes.
                scratch.chmod(usual_mode)
            _flush(scratch)
            _replace(scratch, target)
    finally:
        with suppress(OSError):
            scratch.unlink()


def copy_file(source: PathLike, target: PathLike) -> None:
    with atomic_path(target) as scratch:
        shutil.copyfile(local_copy(source), scratch)


def link_file(source: PathLike, target: PathLike) -> None:
    """Like ``copy_file``, but it takes no space or time where the two can be one file with two names."""
    start, end = place(source), place(target)
    if isinstance(start, Path) and isinstance(end, Path):
        end.parent.mkdir(parents=True, exist_ok=True)
        scratch = end.with_name(_hidden(end.name, "partial"))
        try:
            with suppress(OSError):
                scratch.hardlink_to(start.resolve())
                return _replace(scratch, end)
        finally:
            with suppress(OSError):
                scratch.unlink()
    copy_file(source, target)


def _hidden(name: str, ending: str) -> str:
    return f".{name[:100]}.{uuid.uuid4().hex[:8]}.{ending}"


def _flush(path: Path) -> None:
    try:
        with path.open("rb+") as file:
            os.fsync(file.fileno())
    except OSError as error:
        if error.errno in _LOST_DATA:  # Any other says that the mount has no fsync.
            raise


def _replace(scratch: Path, target: Path) -> None:
    for pause in _PAUSES:
        try:
            scratch.replace(target)
            return
        except PermissionError:
            time.sleep(pause)  # On Windows, a reader or a virus scanner holds a file for a moment.
    # A file that cannot be replaced can often still be renamed.
    aside = target.with_name(_hidden(target.name, "old"))
    try:
        if target.is_file():
            target.rename(aside)
        scratch.replace(target)
    except OSError as error:
        if aside.exists():
            aside.rename(target)
        raise PermissionError(
            f"{target} cannot be replaced ({error}). If another program has it open, close it there and try again."
        ) from error
    with suppress(OSError):
        aside.unlink()


def _upload(scratch: Path, url: str) -> None:
    from fsspec import AbstractFileSystem

    with remote(url) as (system, inner):
        protocols = [system.protocol] if isinstance(system.protocol, str) else system.protocol
        if _OBJECT_STORES.intersection(protocols):
            system.put_file(str(scratch), inner)
        else:
            folder = inner.rpartition("/")[0]
            partial = f"{folder}/{scratch.name}"
            try:
                system.makedirs(folder, exist_ok=True)
                system.put_file(str(scratch), partial)
                # A store with no rename of its own inherits one that reads the brackets in a name as a pattern.
                (system.cp_file if type(system).mv is AbstractFileSystem.mv else system.mv)(partial, inner)
            finally:
                with suppress(Exception):
                    system.rm_file(partial)
        # The upload is done. Keeping what was sent only saves this machine a download.
        with suppress(Exception), cache_entry(url, version_of(system.info(inner))) as copy:
            scratch.replace(copy)
