"""This machine's own folders: a cache of remote files, and a home for what must not be lost."""

import hashlib
import os
import re
import shutil
import sys
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from lightning_dufp.errors import DuFPError, log
from lightning_dufp.files.places import PathLike, name_of, place, remote

CACHE_VARIABLE = "LIGHTNING_DUFP_CACHE"
HOME_VARIABLE = "LIGHTNING_DUFP_HOME"
_KEPT_SECONDS = 14 * 24 * 3600
# What the stores call the facts that change when a file is written again, most telling first.
_VERSION_FACTS = (
    "etag",
    "generation",
    "md5hash",
    "sha",
    "mtime",
    "lastmodified",
    "last_modified",
    "updated",
    "created",
)


def cache_folder() -> Path:
    """Where copies and scratch files go. Deleting it loses nothing."""
    if chosen := os.environ.get(CACHE_VARIABLE):
        return _made(Path(chosen).expanduser(), CACHE_VARIABLE)
    with suppress(DuFPError):
        return _made(_user_folder("XDG_CACHE_HOME", ".cache"), CACHE_VARIABLE)
    import tempfile

    # A container's user often has no home to write to.
    user = os.getuid() if hasattr(os, "getuid") else "user"
    return _made(Path(tempfile.gettempdir(), f"lightning-dufp-{user}"), CACHE_VARIABLE)


def lasting_folder(folder: PathLike) -> Path:
    """A folder on a local disk that stands for ``folder``: itself if it is local. It is never cleared."""
    where = place(folder)
    if isinstance(where, Path):
        return where
    chosen = os.environ.get(HOME_VARIABLE)
    home = Path(chosen).expanduser() if chosen else _user_folder("XDG_DATA_HOME", ".local/share")
    readable = re.sub(r"[^\w.]+", "-", where.rpartition("@")[2])[-60:].strip("-.")
    return _made(home / f"{readable}-{digest(where)[:8]}", HOME_VARIABLE)


def _user_folder(variable: str, usual: str) -> Path:
    return Path(os.environ.get(variable) or os.path.expanduser(f"~/{usual}"), "lightning-dufp")


def _made(folder: Path, variable: str) -> Path:
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise DuFPError(f"{folder} cannot be written. Set the environment variable {variable} to a folder that can.")
    return folder


def digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:16]


def version_of(info: Mapping[str, object]) -> str:
    """Name the content of a remote file. If its store tells nothing of that, no copy counts as current."""
    facts = {key.lower(): value for key, value in info.items() if value}
    fact = next((facts[name] for name in _VERSION_FACTS if name in facts), uuid.uuid4())
    return digest(f"{info.get('size')} {fact}")


@contextmanager
def cache_entry(source: str, version: str) -> Iterator[Path]:
    """Yield the place of one version of a file in the cache, which no other process touches during the block."""
    from filelock import FileLock

    copies = cache_folder() / "copies"
    entry = copies / digest(source)
    entry.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{entry}.lock"):
        copy = entry / version / re.sub(r'[<>:"|?*]', "_", name_of(source))
        copy.parent.mkdir(parents=True, exist_ok=True)
        with suppress(OSError):
            os.utime(entry)
        yield copy
        for older in set(entry.iterdir()) - {copy.parent}:
            shutil.rmtree(older, ignore_errors=True)  # Whoever has it mapped keeps reading it.
    for other in copies.iterdir():
        with suppress(OSError):
            if other.is_dir() and time.time() - other.stat().st_mtime > _KEPT_SECONDS:
                shutil.rmtree(other)


def local_copy(path: PathLike) -> Path:
    """A local file to read: ``path`` itself, or a copy that is fetched once for each machine and version."""
    where = place(path)
    if isinstance(where, Path):
        return where
    with remote(where) as (system, inner):
        info = system.info(inner)
        if info["type"] == "directory":
            raise IsADirectoryError(f"{where} is a folder. Give the path of a file in it.")
        with cache_entry(where, version_of(info)) as copy:
            if not copy.exists():
                log.info("Fetching %s to %s.", where, copy)
                partial = copy.with_name(".partial")
                system.get_file(inner, str(partial))
                if info.get("size") not in (None, partial.stat().st_size):
                    raise OSError(f"The download of {where} is incomplete, or the file changed meanwhile. Try again.")
                partial.replace(copy)
            return copy


def copy_to_map(path: PathLike) -> Path:
    """A local file that can stay memory-mapped while ``path`` is written again, which Windows would refuse."""
    where = place(path)
    if isinstance(where, str) or not mapping_locks_files():
        return local_copy(where)
    stat = where.stat()
    with cache_entry(str(where.resolve()), digest(f"{stat.st_size} {stat.st_mtime_ns} {stat.st_ino}")) as copy:
        if not copy.exists():
            shutil.copyfile(where, copy.with_name(".partial")).replace(copy)
        return copy


def mapping_locks_files() -> bool:
    return sys.platform.startswith("win")
