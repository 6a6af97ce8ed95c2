"""What kind of file is at a path, by its content. So errors name a wrong file, and nothing writes over one."""

import json
import re
from enum import Enum
from pathlib import Path
from typing import BinaryIO

from lightning_dufp import files
from lightning_dufp.errors import DuFPError
from lightning_dufp.tables import grid, text
from lightning_dufp.tables.cells import squeezed


class Kind(Enum):
    NOTHING = "not there"
    EMPTY = "an empty file"
    FOLDER = "a folder"
    RANKING = "a ranking"
    BANK = "a bank"
    SKETCH = "a sketch of a pool's features"
    PREVIEWS = "a store of previews"
    LABEL_STORE = "a label store"
    SHEET = "a labelling sheet"
    STUDIO_TASKS = "a list of Label Studio tasks"
    STUDIO_EXPORT = "a Label Studio export"
    STUDIO_CONFIG = "a Label Studio labelling config"
    REPORT = "a report"
    CHECKPOINT = "a PyTorch checkpoint"
    ARRAYS = "a file of arrays"
    WORKBOOK = "a spreadsheet"
    PARQUET = "a Parquet table"
    ARCHIVE = "a compressed archive"
    PICTURE = "a picture"
    PDF = "a PDF document"
    MARKUP = "an HTML or XML document"
    JSON = "a JSON file"
    TEXT = "a text file"
    BINARY = "a binary file of an unknown kind"


STUDIO_MARK = "<!-- Written by lightning-dufp. -->"
_SIGNATURES = {
    b"SQLite format 3\0": Kind.LABEL_STORE,
    b"\x93NUMPY": Kind.ARRAYS,
    b"\x80\x02\x8a\x0a": Kind.CHECKPOINT,
    b"\x1f\x8b": Kind.ARCHIVE,
    b"\x89PNG": Kind.PICTURE,
    b"\xff\xd8\xff": Kind.PICTURE,
    b"%PDF-": Kind.PDF,
    grid.OLD_EXCEL: Kind.WORKBOOK,
}
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")


def is_ranking_header(header: list[str]) -> bool:
    return {"index", "score", "about"} <= set(header)


def is_studio_header(header: list[str]) -> bool:
    return {"annotationid", "annotator"} <= set(map(squeezed, header))


def is_sheet_header(header: list[str]) -> bool:
    return is_studio_header(header) or ("label" in header and ("index" in header or "id" in header))


def kind_of(path: files.PathLike) -> Kind:
    if not files.is_file(path):
        return Kind.FOLDER if files.is_dir(path) else Kind.NOTHING
    if not files.size_of(path):  # Reading a pipe would use it up.
        return Kind.EMPTY
    with files.open_binary(path) as file:
        head = file.read(text.GLIMPSE_BYTES)
        if head.startswith(grid.ZIP):
            return _zip_kind(file, path)
        if head.startswith(b"PAR1"):
            return _parquet_kind(file)
        if head[4:9] == b"\0\0\0\0{":
            return _safetensors_kind(file)
    return next((kind for start, kind in _SIGNATURES.items() if head.startswith(start)), None) or _text_kind(head)


def require_not(path: files.PathLike, wanted: str, unless: tuple[Kind, ...], cure: str) -> None:
    """Name the file at ``path`` for what it is, ``unless`` it is of a kind that could be the ``wanted`` one."""
    if (kind := kind_of(path)) not in (Kind.NOTHING, *unless):
        raise DuFPError(f"{path} is {kind.value}, not {wanted}. {cure}")


def require_replaceable(path: files.PathLike, kind: Kind) -> None:
    """Refuse to write a file of ``kind`` over one of another."""
    if (found := kind_of(path)) not in (Kind.NOTHING, Kind.EMPTY, kind):
        raise DuFPError(f"{path} is {found.value}, not {kind.value}, and is left as it is. Choose another name.")
    if not files.is_remote(path) and (file := next(filter(Path.is_file, Path(files.absolute(path)).parents), None)):
        raise DuFPError(f"{path} cannot be written, because {file} is a file, not a folder. Choose another name.")


def _header_kind(header: list[str]) -> Kind | None:
    if is_studio_header(header):
        return Kind.STUDIO_EXPORT
    if is_sheet_header(header):  # Also a ranking that someone has added a `label` column to.
        return Kind.SHEET
    return Kind.RANKING if is_ranking_header(header) else None


def _is_known_header(header: list[str]) -> bool:
    return _header_kind(header) is not None


def _text_kind(head: bytes) -> Kind:
    start = text.glimpse(head).lstrip()
    if re.match(r"<(!doctype|html|\?xml|!--|view)", start, re.IGNORECASE):
        if STUDIO_MARK in start[:200]:
            return Kind.STUDIO_CONFIG
        return Kind.REPORT if "<title>Likeliest faults" in start[:2000] else Kind.MARKUP
    if text.looks_like_json(head):
        if re.search(r'"(annotations|annotation.?id|completions|completed_by)"\s*:', start, re.IGNORECASE):
            return Kind.STUDIO_EXPORT
        return Kind.STUDIO_TASKS if re.match(r'\[\s*\{\s*"data"\s*:\s*\{\s*"(rank|index)"', start) else Kind.JSON
    is_binary = len(_CONTROL.findall(sample := start[:2000])) > 2 + len(sample) // 50  # A text may hold a few.
    return _header_kind(grid.header_in(start, _is_known_header) or []) or (Kind.BINARY if is_binary else Kind.TEXT)


def _zip_kind(file: BinaryIO, path: files.PathLike) -> Kind:
    import zipfile

    try:
        names = zipfile.ZipFile(file).namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return Kind.ARCHIVE
    if "xl/workbook.xml" in names:
        try:
            found = next(grid.find_grids(text.read_bytes(path), path, _is_known_header), None)
        except DuFPError:
            found = None
        return _header_kind(found.header if found else []) or Kind.WORKBOOK
    if any(name.endswith("data.pkl") for name in names):
        return Kind.CHECKPOINT
    if names and all(name.endswith(".npy") for name in names):
        return Kind.ARRAYS
    return Kind.WORKBOOK if "content.xml" in names else Kind.ARCHIVE


def _parquet_kind(file: BinaryIO) -> Kind:
    size = file.seek(0, 2)
    file.seek(max(size - 8, 0))
    file.seek(max(size - 8 - int.from_bytes(file.read(4), "little"), 0))
    return Kind.RANKING if b'"integer_ids"' in file.read(text.MAX_BYTES) else Kind.PARQUET


def _safetensors_kind(file: BinaryIO) -> Kind:
    file.seek(0)
    try:
        entries = json.loads(file.read(min(int.from_bytes(file.read(8), "little"), text.MAX_BYTES)))
        metadata = dict(entries.get("__metadata__") or {})
    except (TypeError, ValueError):
        return Kind.BINARY
    if metadata.get("kind") == "previews":
        return Kind.PREVIEWS
    if "lightning_dufp" in metadata:
        return Kind.SKETCH if "sketch" in entries else Kind.BANK
    return Kind.ARRAYS
