"""Naming, finding and reading files, wherever they are."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from glob import escape
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, BinaryIO

from lightning_dufp.errors import DuFPError

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

PathLike = str | os.PathLike[str]
Place = Path | str

_URL = re.compile(r"(\w+::)*[A-Za-z][\w+.-]+://")  # One letter would be a Windows drive.
_FLATTENED_URL = re.compile(r"(s3a?|gs|gcs|az|abfss?|hdfs|memory):[/\\](?!/)")


def place(path: PathLike) -> Place:
    """Return a ``Path`` for a local file or folder, and the URL for a remote one."""
    text = str(path) if _URL.match(str(path)) else os.fspath(path)
    if flattened := _FLATTENED_URL.match(text):  # Path("s3://bucket") drops a slash.
        text = f"{flattened[1]}://{Path(text[flattened.end() :]).as_posix()}"
    if not _URL.match(text):
        return Path(os.path.expanduser(text))
    protocol, _, rest = text.partition("://")
    if protocol in ("file", "local"):
        return Path(re.sub(r"^/(?=[A-Za-z]:)", "", rest))
    # On Windows, Lightning's loggers join the parts of a URL with backslashes.
    return f"{protocol}://{rest.replace(os.sep, '/').rstrip('/')}"


def is_remote(path: PathLike) -> bool:
    return isinstance(place(path), str)


def absolute(path: PathLike) -> Place:
    """The same place, named so that a change of the working folder does not move it."""
    where = place(path)
    return where if isinstance(where, str) else Path(os.path.abspath(where))


def join(folder: PathLike, *names: str) -> Place:
    where = place(folder)
    if isinstance(where, Path):
        return where.joinpath(*names)
    return place("/".join([where, *names]).replace(":///", "://", where.endswith("://")))


def parent(path: PathLike) -> Place:
    where = place(path)
    if isinstance(where, Path):
        return where.parent
    protocol, _, rest = where.partition("://")
    return f"{protocol}://{rest.rpartition('/')[0] or rest}"


def name_of(path: PathLike) -> str:
    where = place(path)
    if isinstance(where, Path):
        return where.name
    return (where.partition("?")[0] if where.startswith("http") else where).rpartition("/")[2]


def suffix_of(path: PathLike) -> str:
    """The ending in lower case, such as ``".csv"``."""
    return PurePosixPath(name_of(path)).suffix.lower()


@contextmanager
def remote(url: str) -> Iterator[tuple["AbstractFileSystem", str]]:
    """Yield a URL's file system and its path there. Whatever the store's library raises becomes an ``OSError``."""
    from fsspec.core import url_to_fs

    try:
        system, path = url_to_fs(url)
    except (ImportError, ValueError) as error:
        raise DuFPError(
            f"{url} cannot be opened ({error}). Check its spelling, and install the package that fsspec needs for it: "
            "s3fs for s3://, gcsfs for gs://, or adlfs for az://."
        ) from None
    except Exception as error:
        raise _unreachable(url, error) from error
    try:
        system.invalidate_cache()  # Another machine may have written since the last listing.
        yield system, path
    except FileNotFoundError as error:
        raise FileNotFoundError(f"{url} was not found ({error}).") from error
    except (OSError, DuFPError):
        raise
    except Exception as error:
        raise _unreachable(url, error) from error


def _unreachable(url: str, error: Exception) -> OSError:
    return OSError(f"Could not reach {url} ({type(error).__name__}: {error}). Check the network and the credentials.")


def _kind(path: PathLike) -> str | None:
    where = place(path)
    if isinstance(where, Path):
        return "directory" if where.is_dir() else "file" if where.exists() else None
    # fsspec's own `exists` takes any failure for absence, and we would then write over a file that is there.
    with suppress(FileNotFoundError), remote(where) as (system, inner):
        return str(system.info(inner)["type"])
    return None


def exists(path: PathLike) -> bool:
    return _kind(path) is not None


def is_dir(path: PathLike) -> bool:
    return _kind(path) == "directory"


def is_file(path: PathLike) -> bool:
    return _kind(path) not in (None, "directory")


def size_of(path: PathLike) -> int:
    where = place(path)
    if isinstance(where, Path):
        return where.stat().st_size
    with remote(where) as (system, inner):
        return int(system.size(inner))


def modified(path: PathLike) -> float:
    """When a file was last written, in seconds since 1970, or 0 if its store does not tell."""
    where = place(path)
    if isinstance(where, Path):
        return where.stat().st_mtime
    with remote(where) as (system, inner), suppress(NotImplementedError):
        return float(system.modified(inner).timestamp())
    return 0.0


def glob(folder: PathLike, pattern: str) -> list[Place]:
    """What matches ``pattern`` under ``folder``, sorted by name. A folder that does not exist has nothing."""
    where = place(folder)
    if isinstance(where, Path):
        return [*sorted(where.glob(pattern))]
    with suppress(FileNotFoundError), remote(where) as (system, inner):
        root = inner.rstrip("/")
        return [
            join(where, found[len(root) :].lstrip("/")) for found in sorted(system.glob(f"{escape(root)}/{pattern}"))
        ]
    return []


@contextmanager
def open_binary(path: PathLike) -> Iterator[BinaryIO]:
    """Open a file to read a part of it. Little more than that part is downloaded."""
    where = place(path)
    if isinstance(where, Path):
        with where.open("rb") as file:
            yield file
    else:
        with remote(where) as (system, inner), system.open(inner, "rb", block_size=1 << 20) as file:
            yield file


def read_bytes(path: PathLike) -> bytes:
    with open_binary(path) as file:
        return file.read()


def remove(path: PathLike) -> None:
    """Delete a file, if it is there."""
    where = place(path)
    if isinstance(where, Path):
        return where.unlink(missing_ok=True)
    with suppress(FileNotFoundError), remote(where) as (system, inner):
        system.rm_file(inner)
