"""Files on a local disk or behind any fsspec URL. A local place is a ``Path``, and a remote one is its URL.

fsspec is imported only for a URL, because the commands must start quickly.
"""

from lightning_dufp.files.machine import cache_folder, lasting_folder, local_copy
from lightning_dufp.files.places import (
    PathLike,
    Place,
    absolute,
    exists,
    glob,
    is_dir,
    is_file,
    is_remote,
    join,
    modified,
    name_of,
    open_binary,
    parent,
    place,
    read_bytes,
    remove,
    size_of,
    suffix_of,
)
from lightning_dufp.files.writing import atomic_path, copy_file, link_file

__all__ = [
    "PathLike",
    "Place",
    "absolute",
    "atomic_path",
    "cache_folder",
    "copy_file",
    "exists",
    "glob",
    "is_dir",
    "is_file",
    "is_remote",
    "join",
    "lasting_folder",
    "link_file",
    "local_copy",
    "modified",
    "name_of",
    "open_binary",
    "parent",
    "place",
    "read_bytes",
    "remove",
    "size_of",
    "suffix_of",
]
