"""Previews kept beside a ranking, for commands that have no data set at hand."""

import hashlib
import io
import json
import struct
import time
from collections.abc import Sequence
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import safetensors.numpy
from PIL import Image
from safetensors import SafetensorError, safe_open

from lightning_dufp import files
from lightning_dufp.errors import DuFPError, warn
from lightning_dufp.reporting.contents import SMALL_PICTURE, Content, compress, content_of
from lightning_dufp.reporting.previews import SIDE, Convert, Items, Previews, by_position, is_in_memory

if TYPE_CHECKING:
    from lightning_dufp.ranking.core import Ranking
    from lightning_dufp.ranking.table import RankingTable

    AnyRanking = Ranking | RankingTable

FORMAT_VERSION = 1
MAX_BYTES = 32_000_000
_ALWAYS, _FIRST = 100, 300  # Suspects that are stored with their neighbours: however long it takes, and first.
_SMALL_POOL, _SMALL_SECONDS = 2000, 0.25  # A pool this small is stored whole, if that should take no longer.
_PROBES = 32
_LEAST_SECONDS = 0.05
_MAX_NUMBERS = 128
_HEADER_BYTES, _INDEX_BYTES = 1024, 16
_SHAPE = struct.Struct("<HHB")
_ROW = struct.Struct("<3sI")
_TEXT, _VALUES, _NUMBERS, _PIXELS, _JPEG = b"T", b"V", b"N", b"P", b"J"


def _pack(content: Content) -> bytes:
    if isinstance(content, str):
        return _TEXT + content.encode(errors="replace")
    if isinstance(content, dict):
        return _VALUES + json.dumps(content).encode()
    if content.ndim == 1:
        return _NUMBERS + _ROW.pack(content.dtype.str.encode(), content.size) + content[:_MAX_NUMBERS].tobytes()
    height, width = content.shape[:2]
    if height * width > SMALL_PICTURE:
        return _JPEG + compress(content)[1]
    return _PIXELS + _SHAPE.pack(height, width, 1 if content.ndim == 2 else 3) + content.tobytes()


def _unpack(record: bytes) -> Content | None:
    kind, body = record[:1], record[1:]
    if kind == _TEXT:
        return body.decode()
    if kind == _VALUES:
        return dict(json.loads(body))
    if kind == _NUMBERS:
        dtype, size = _ROW.unpack_from(body)
        first = np.frombuffer(body, dtype.decode(), offset=_ROW.size)
        return content_of(np.pad(first, (0, size - len(first))), SIDE)  # The rest is only counted.
    if kind == _JPEG:
        return np.asarray(Image.open(io.BytesIO(body), formats=["JPEG"]))
    pixels = np.frombuffer(body, np.uint8, offset=_SHAPE.size).reshape(_SHAPE.unpack_from(body))
    return pixels[..., 0] if pixels.shape[2] == 1 else pixels


def _neighbours(ranking: "AnyRanking") -> list[np.ndarray]:
    return [np.asarray(rows) for rows in (ranking.nearest_predicted, ranking.nearest_rival) if rows is not None]


def _digest(ranking: "AnyRanking") -> str:
    """Of whole numbers alone, which survive a spreadsheet's rounding."""
    digest = hashlib.sha256(str(ranking.pool_id).encode())
    for column in (ranking.prediction, ranking.rival, *_neighbours(ranking)):
        digest.update(np.ascontiguousarray(np.asarray(column), "<i8").data)
    return digest.hexdigest()


class _Packer:
    """Takes previews of the pool and of the reference data, until the bytes or the time run out."""

    def __init__(self, pool: Previews, reference: Previews) -> None:
        self._previews = {"pool": pool, "reference": reference}
        self.records: dict[str, dict[int, bytes]] = {"pool": {}, "reference": {}}
        self._has_rows: dict[str, bool] = {}
        self._room = MAX_BYTES - _HEADER_BYTES

    def take(self, part: str, positions: Sequence[int], deadline: float) -> bool:
        """Return whether there is room and time for more."""
        previews, records = self._previews[part], self.records[part]
        if not previews.available:
            return True
        new = [position for position in dict.fromkeys(positions) if position >= 0 and position not in records]
        if new and part not in self._has_rows:
            self._has_rows[part] = previews.numbers(new[0]) is not None
        contents = map(previews.numbers, new) if self._has_rows.get(part) else previews.contents(new)
        for position, found in zip(new, contents, strict=True):
            content = previews.content(position) if found is None and self._has_rows[part] else found
            if content is not None:
                record = _pack(content)
                self._room -= len(record) + _INDEX_BYTES
                if self._room < 0:
                    return False
                records[position] = record
            if time.perf_counter() > deadline:
                return False
        return True


def save_previews(
    ranking: "AnyRanking", path: files.PathLike, pool: Previews, reference: Previews, seconds: float = 1.0
) -> None:
    """Store the top suspects with their neighbours, and then as much of the rest as ``seconds`` and the size allow."""
    if not pool.available:
        return
    deadline = time.perf_counter() + max(seconds, _LEAST_SECONDS)
    order, sides, packer = np.asarray(ranking.order), _neighbours(ranking), _Packer(pool, reference)

    def suspects(start: int, stop: int, until: float = deadline) -> bool:
        return packer.take("pool", order[start:stop].tolist(), until)

    def neighbours(start: int, stop: int, until: float = deadline) -> bool:
        return packer.take("reference", [row for rows in sides for row in rows[order[start:stop]].tolist()], until)

    # A random draw may fall anywhere and needs no neighbours, so the whole pool comes before the later ones'.
    steps = [
        (take, start, start + _ALWAYS) for start in range(_ALWAYS, _FIRST, _ALWAYS) for take in (suspects, neighbours)
    ]
    steps += [
        (take, start, start + 4096) for take in (suspects, neighbours) for start in range(_FIRST, len(order), 4096)
    ]
    started = time.perf_counter()
    more = suspects(0, _ALWAYS, np.inf)
    expected = (time.perf_counter() - started) * (len(order) / _ALWAYS - 1)
    more = more and neighbours(0, _ALWAYS, np.inf)
    if more and len(order) <= _SMALL_POOL and expected < _SMALL_SECONDS:
        more = suspects(_ALWAYS, len(order), max(deadline, time.perf_counter() + 2 * _SMALL_SECONDS))
    for take, start, stop in steps:
        more = more and take(start, stop)
    if packer.records["pool"]:
        _write(packer.records, _digest(ranking), path)


def _write(parts: dict[str, dict[int, bytes]], digest: str, path: files.PathLike) -> None:
    arrays = {}
    for part, records in parts.items():
        arrays[f"{part}.positions"] = np.array(list(records), np.int64)
        arrays[f"{part}.ends"] = np.cumsum([len(record) for record in records.values()], dtype=np.int64)
        arrays[f"{part}.records"] = np.frombuffer(b"".join(records.values()), np.uint8)
    about = {"kind": "previews", "format": str(FORMAT_VERSION), "ranking": digest}
    with files.atomic_path(path) as scratch:
        safetensors.numpy.save_file(arrays, scratch, about)


class StoredPreviews(Previews):
    def __init__(self, positions: np.ndarray, ends: np.ndarray, records: np.ndarray) -> None:
        super().__init__(None)
        bounds = [0, *ends.tolist()]
        self._spans = dict(zip(positions.tolist(), map(slice, bounds, bounds[1:]), strict=True))
        self._records = records

    @property
    def available(self) -> bool:
        return bool(self._spans)

    def content(self, position: int) -> Content | None:
        span = self._spans.get(position)
        return None if span is None else _unpack(self._records[span].tobytes())

    def require_same_order(self, items: Items | None, name: str) -> None:
        """Refuse inputs that are ours at other positions. A data set may be slow to read through, and is let be."""
        if items is None or not is_in_memory(items):
            return
        given = Previews(items)
        ours = {p: _key(self.content(p)) for p in islice(self._spans, _PROBES) if p < len(items)}
        theirs = {position: _key(given.content(position)) for position in ours}
        moved = {
            key: p for p, key in ours.items() if key and (other := theirs[p]) and other != key and other[0] == key[0]
        }
        if not moved:
            return
        everything = enumerate(map(_key, given.contents(range(len(items)))))
        found = {key: position for position, key in everything if key and key in moved}
        if 2 * len(found) >= len(set(ours.values())):  # Texts that were cleaned differently may match a few by chance.
            key, position = next(iter(found.items()))
            raise DuFPError(
                f"{name} is not in the order of the data set that the run read: "
                f"{repr(key[1][:60]) if key[0] is str else 'an input'} was at position {moved[key]:,}, and here it is "
                f"at {position:,}. Give it unshuffled, and with no header line."
            )


def _key(content: Content | None) -> tuple[object, Any] | None:
    """A kind of content, and what tells two of that kind apart. A large picture is not stored exactly, and has none."""
    if isinstance(content, np.ndarray):
        return (content.shape, content.tobytes()) if content.shape[0] * content.shape[1] <= SMALL_PICTURE else None
    if isinstance(content, dict):
        return len(content), tuple(map(_rounded, content.values()))
    return None if content is None else (str, content)


def _rounded(value: str) -> str:
    try:
        return f"{float(value):.3g}"
    except ValueError:
        return value


def given_or_stored(
    ranking: "AnyRanking",
    pool: Any,
    reference: Any,
    convert: Convert | None,
    folder: files.PathLike | None = None,
    dataloader_idx: int = 0,
    side: int = SIDE,
) -> tuple[Previews, Previews]:
    """Previews of a user's ``pool`` and ``reference``, which must fit ``ranking``; for one not given, the folder's."""
    if pool is not None:
        pool = by_position(pool, len(ranking.score), "`pool`")
    if reference is not None:
        reference = by_position(reference, None, "`reference`")
        if any(len(rows) and int(rows.max()) >= len(reference) for rows in _neighbours(ranking)):
            raise DuFPError(
                f"The bank was built from more than these {len(reference):,} reference inputs. Give them all, in order."
            )
    given = Previews(pool, convert, side), Previews(reference, convert, side)
    if folder is None:
        return given
    stored = _load(ranking, folder, dataloader_idx, quiet=pool is not None)
    for items, previews, name in zip((pool, reference), stored, ("`pool`", "`reference`"), strict=True):
        if isinstance(previews, StoredPreviews) and convert is None:
            previews.require_same_order(items, name)
    return stored[0] if pool is None else given[0], stored[1] if reference is None else given[1]


def _load(
    ranking: "AnyRanking", folder: files.PathLike, dataloader_idx: int, quiet: bool = False
) -> tuple[Previews, Previews]:
    path = files.join(folder, f"previews{f'_{dataloader_idx}' if dataloader_idx else ''}.safetensors")
    if not files.is_file(path):
        return Previews(None), Previews(None)
    try:
        with safe_open(str(files.local_copy(path)), framework="numpy") as file:
            about = file.metadata() or {}
            if int(about["format"]) > FORMAT_VERSION:
                cause = "is in a newer format. Upgrade lightning-dufp"
            elif about["ranking"] != _digest(ranking):
                cause = "belongs to another ranking. Run `predict` again with `report=True`"
            else:
                pool, reference = (
                    StoredPreviews(*(file.get_tensor(f"{part}.{name}") for name in ("positions", "ends", "records")))
                    for part in ("pool", "reference")
                )
                return pool, reference
    except (SafetensorError, KeyError, ValueError):
        cause = "is damaged. Run `predict` again"
    if not quiet:
        warn(f"The stored previews are not used, because {path} {cause}, or give the pool's inputs yourself.")
    return Previews(None), Previews(None)
