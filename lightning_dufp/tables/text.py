"""Text files as people save them."""

import codecs
import json
import re
from collections.abc import Iterator

from lightning_dufp import files
from lightning_dufp.errors import DuFPError

MAX_BYTES = 100_000_000
GLIMPSE_BYTES = 1 << 17
_ZEROS_OF_UTF16 = 3  # Fewer are stray bytes.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    *(f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 932, 936, 949, 950, 874, 850)),
    "mac_roman",
)


def read_bytes(path: files.PathLike) -> bytes:
    if not files.is_file(path):
        raise DuFPError(f"{path} is a folder, not a file." if files.is_dir(path) else f"There is no file at {path}.")
    if files.size_of(path) <= MAX_BYTES:
        with files.open_binary(path) as stream:
            if len(data := stream.read(MAX_BYTES + 1)) <= MAX_BYTES:  # A pipe has no size.
                return data
    raise DuFPError(f"{path} is larger than the limit of {MAX_BYTES // 10**6} MB. Split it, or drop unused columns.")


def marked_encoding(data: bytes) -> str | None:
    """The encoding that a file's first bytes give away, if they do."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) >= _ZEROS_OF_UTF16:
        return "utf-16-le" if data[1:200:2].count(0) >= data[0:200:2].count(0) else "utf-16-be"
    return encoding


def glimpse(data: bytes) -> str:
    """The start of a file as text, with its ASCII letters right whatever its encoding."""
    head = data[:GLIMPSE_BYTES]
    return head.decode(marked_encoding(head) or "utf-8", "replace").lstrip("\ufeff")


def readings(data: bytes, path: files.PathLike) -> Iterator[tuple[str, bool]]:
    """Yield each text that ``data`` could be, and whether that is a guess: a code page leaves no mark."""
    encoding = marked_encoding(data)
    for name in [encoding] if encoding else ["utf-8", *_CODE_PAGES]:
        try:
            text = data.decode(name)
        except UnicodeDecodeError as error:
            if encoding:
                raise DuFPError(
                    f"{path} is not whole {name} text ({error.reason}). Save it again as CSV UTF-8."
                ) from None
            if name == "utf-8" and _is_mostly_utf8(mended := data.decode(name, "replace")):
                yield mended, True
            continue
        yield text.lstrip("\ufeff").rstrip("\x1a\0"), name in _CODE_PAGES
        if name not in _CODE_PAGES:
            return


def _is_mostly_utf8(text: str) -> bool:
    """Whether only stray bytes spoil it. Text in a code page makes few letters of UTF-8 by chance."""
    return len(text) - len(text.encode("ascii", "ignore")) > 5 * text.count("\ufffd")


def looks_like_json(data: bytes) -> bool:
    return bool(re.match(r"""\s*(\[\s*(["{\[\]]|[\d.-]+\s*[,\]])|\{\s*["}])""", glimpse(data[:1000])))


def parse_json(text: str, path: files.PathLike) -> object:
    """One JSON value, or a list of those that stand on a line each."""
    try:
        try:
            return json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data" or error.colno > 1:
                raise
            return [json.loads(line) for line in text.split("\n") if line.strip()]
    except (ValueError, RecursionError) as error:
        raise DuFPError(f"{path} is not valid JSON: {error}. Correct it there, or export it again.") from None
