"""Arrays and lists named on the command line. Nothing is unpickled."""

import re
import zlib
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from lightning_dufp import files
from lightning_dufp.bank.header import read_header
from lightning_dufp.errors import DuFPError
from lightning_dufp.kinds import Kind, kind_of
from lightning_dufp.tables import lists

if TYPE_CHECKING:
    from lightning_dufp.ranking.table import Fields

_ARRAY_FILES = (".npy", ".npz", ".safetensors")
_WITH_KEY = re.compile(r"(.+\.(?:npy|npz|safetensors|csv|tsv|xlsx|jsonl?)):([^/\\]*)", re.IGNORECASE)
_COULD_BE_ARRAYS = (Kind.ARRAYS, Kind.BANK, Kind.ARCHIVE, Kind.BINARY, Kind.EMPTY, Kind.NOTHING)
_COULD_BE_LISTS = (Kind.TEXT, Kind.JSON, Kind.SHEET, Kind.WORKBOOK, Kind.MARKUP, Kind.EMPTY, Kind.NOTHING)
_IMAGE_FILE = re.compile(r".*\.(png|jpe?g|bmp|gif|webp|tiff?)", re.IGNORECASE)


def split_key(argument: str) -> tuple[str, str | None]:
    found = _WITH_KEY.fullmatch(argument)
    return (found[1], found[2]) if found else (argument, None)


def _choose(keys: list[str], key: str | None, usual: str, path: str) -> str:
    key = key or (keys[0] if len(keys) == 1 else usual)
    if key not in keys:
        raise DuFPError(f"{path} holds the arrays {keys}. Pick one, as in {path}:{keys[0] if keys else 'KEY'}.")
    return key


def read_array(argument: str, usual_key: str) -> Any:
    """A NumPy array, or a tensor from a safetensors file."""
    from zipfile import BadZipFile

    from safetensors import SafetensorError, safe_open

    path, key = split_key(argument)
    if (kind := kind_of(path)) is Kind.NOTHING:
        raise DuFPError(f"There is no file at {path}.")
    if files.suffix_of(path) not in _ARRAY_FILES or kind not in _COULD_BE_ARRAYS:
        raise DuFPError(
            f"{path} is {kind.value}, not a .npy, .npz or .safetensors file. Save the array with `numpy.save`."
        )
    try:
        if files.suffix_of(path) == ".safetensors":
            with safe_open(str(files.local_copy(path)), framework="pt") as file:  # NumPy has no bfloat16.
                array = file.get_tensor(_choose(list(file.keys()), key, usual_key, path))
        elif isinstance(stored := np.load(files.local_copy(path), mmap_mode="r", allow_pickle=False), np.ndarray):
            array = stored
        else:
            with stored:
                array = stored[_choose(list(stored), key, usual_key, path)]
    except DuFPError:
        raise
    except (ValueError, EOFError, SafetensorError, BadZipFile, zlib.error) as error:
        cause = str(error).partition(". ")[0]
        raise DuFPError(
            f"{path} is damaged, or holds Python objects ({cause}). Save it again as a plain array."
        ) from None
    if array.ndim == 0:
        raise DuFPError(f"{path} holds a single value. It needs one row for each input.")
    return array


def read_list(
    argument: str, usual_key: str, size: int | None = None, of: str = "inputs", ids: lists.Ids = None
) -> Sequence[Any]:
    """One entry for each position. ``size`` is how many there must be, and ``ids`` whose they are, if known."""
    path, key = split_key(argument)
    if files.suffix_of(path) in _ARRAY_FILES:
        entries = read_array(argument, usual_key)
    elif (kind := kind_of(path)) in _COULD_BE_LISTS:
        entries = lists.read_entries(path, key, usual_key, size, ids)
    else:
        raise DuFPError(f"{path} is {kind.value}, not a list. Give a text file with one entry a line, or a JSON list.")
    if size is not None and len(entries) != size:
        raise DuFPError(
            f"There are {size:,} {of}, but {path} has {len(entries):,} {'names' if of == 'classes' else 'rows'}, so "
            f"they cannot be matched. Give one for each, in their order.{_hint(entries, size)}"
        )
    return entries


def _hint(entries: Sequence[Any], size: int) -> str:
    if len(entries) <= size or not isinstance(entries[0], str):
        return ""
    if "" in entries:
        return f" Entry {list(entries).index('') + 1:,} is empty, and an empty line counts too."
    if len(entries) == size + 1:
        return f" If its first line, {entries[0][:40]!r}, is a header, remove it."
    return " Remove any title or header. If a text runs over several lines, give a JSON list."


def read_pool(arguments: Namespace, ranking: "Fields[Any]") -> tuple[Sequence[Any] | None, Sequence[Any] | None]:
    """Return ``--pool`` and ``--reference``, each indexed by position, or None if it was not given."""
    pool = _inputs(arguments.pool, "pool", len(ranking.score), ranking.ids)
    reference = _inputs(arguments.reference, "reference", None)
    is_text = isinstance(reference, list) and bool(reference) and isinstance(reference[0], str)
    may_have_header = is_text and files.suffix_of(split_key(arguments.reference)[0]) not in (".json", ".jsonl")
    if reference is not None and may_have_header and len(reference) - 1 == _bank_rows(arguments.folder):
        raise lists.header_error(arguments.reference, str(reference[0]))
    return pool, reference


def _bank_rows(run: str) -> int | None:
    """The size of the bank beside a ranking. The reference data is as long, unless the bank left some of it out."""
    folder = files.parent(run) if files.is_file(run) else run
    for inside in ((), ("dufp",)):
        with suppress(DuFPError):
            return read_header(files.join(folder, *inside, "bank.safetensors")).tensors["labels"].shape[0]
    return None


def _inputs(argument: str | None, usual_key: str, size: int | None, ids: lists.Ids = None) -> Sequence[Any] | None:
    """Image paths that are not found from the working folder are looked for beside the list."""
    if not argument:
        return None
    entries, folder = read_list(argument, usual_key, size, ids=ids), files.parent(split_key(argument)[0])
    first = entries[0] if len(entries) and isinstance(entries[0], str) else ""
    is_path = _IMAGE_FILE.fullmatch(first) and not files.is_remote(first)
    if is_path and not files.is_remote(folder) and not files.exists(first) and files.exists(files.join(folder, first)):
        return [str(files.join(folder, str(entry))) for entry in entries]
    return entries
