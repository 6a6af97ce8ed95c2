"""Writes and reads a ranking as a CSV or Parquet table."""

import io
import json
import warnings
from collections.abc import Iterator
from itertools import count, pairwise
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from lightning_dufp import files
from lightning_dufp.errors import DuFPError, missing_extra, warn
from lightning_dufp.kinds import Kind, kind_of, require_not
from lightning_dufp.ranking import resaved
from lightning_dufp.ranking.checks import Check
from lightning_dufp.ranking.columns import ABOUT, FLOATS, FORMAT_VERSION, INTEGERS, about, columns, ids_crc
from lightning_dufp.ranking.table import RankingTable
from lightning_dufp.tables.cells import EXACT_INTEGERS, tidy, unprotect, whole_numbers
from lightning_dufp.tables.writing import Column, csv_rows, quoted, repeated_cells, text_cells

_ROWS_PER_WRITE = 4096
_REQUIRED = ("index", "score", "prediction", "rival")
_TYPES = dict.fromkeys(FLOATS, "f8") | dict.fromkeys(INTEGERS, "i8") | {"id": "O", ABOUT: "O"}
_CURE = "Give the ranking.csv that `predict` or `lightning-dufp rank` wrote."

Columns = dict[str, Any]


def _parquet() -> ModuleType:
    try:
        import pyarrow.parquet
    except ImportError:
        raise missing_extra("Parquet", "tables") from None
    return pyarrow


def require_ranking_name(path: files.PathLike) -> None:
    if files.suffix_of(path) not in (".csv", ".parquet"):
        raise DuFPError(f"A ranking's file name must end in .csv or .parquet, and {path} does not.")


def write_ranking(ranking: RankingTable, path: files.PathLike) -> None:
    require_ranking_name(path)
    _keep_labels(path)
    with files.atomic_path(path) as scratch:
        if files.suffix_of(path) == ".parquet":
            arrow = _parquet()
            table = arrow.table(columns(ranking, ranking.order), metadata={ABOUT: about(ranking)})
            arrow.parquet.write_table(table, scratch)
        else:
            _write_csv(ranking, scratch)


def _keep_labels(path: files.PathLike) -> None:
    """People type labels into ranking.csv itself, and the next `predict` must not cost them those."""
    if kind_of(path) in (Kind.SHEET, Kind.STUDIO_EXPORT):
        name = Path(files.name_of(path))
        copies = (files.join(files.parent(path), f"{name.stem}.labelled-{n}{name.suffix}") for n in count(1))
        files.copy_file(path, copy := next(copy for copy in copies if not files.exists(copy)))
        warn(f"{path} had a column of labels, so it was kept as {copy} before the ranking took its place.")


def _write_csv(ranking: RankingTable, path: Path) -> None:
    with path.open("wb") as file:
        file.write(",".join([*columns(ranking, ranking.order[:0]), ABOUT]).encode() + b"\r\n")
        starts = [0, *range(1, len(ranking), _ROWS_PER_WRITE)][: len(ranking)]  # The first row alone has a note.
        for start, stop in pairwise([*starts, len(ranking)]):
            table = columns(ranking, ranking.order[start:stop], start + 1, repeated_cells)
            table |= {"id": _id_cells(table["id"])} if "id" in table else {}
            notes = np.zeros(stop - start, "S1") if start else [quoted(about(ranking))]
            file.write(csv_rows([*table.values(), notes]))


def _id_cells(ids: list[Any]) -> Column:
    are_plain = set(map(type, ids)) == {int} and max(map(abs, ids)) < EXACT_INTEGERS
    return np.array(ids) if are_plain else text_cells(ids)


def read_ranking(path: files.PathLike) -> RankingTable:
    """Read what ``write_ranking`` wrote, even after a spreadsheet has saved it again."""
    if not files.is_file(path):
        raise DuFPError(f"There is no ranking at {path}. {_CURE}")
    require_not(path, "a ranking", (Kind.RANKING, Kind.SHEET, Kind.TEXT, Kind.EMPTY), _CURE)
    doubtful: list[RankingTable] = []
    try:
        for table, guessed in _readings(files.local_copy(path).read_bytes(), path):
            facts = _facts(table, path)
            ranking = _ranking(table, facts)
            if not guessed or _letters_are_right(ranking, table, facts):
                return ranking
            doubtful = doubtful or [ranking]
    except DuFPError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError, OverflowError) as error:
        raise _not_whole(path, f"it lacks {error}" if isinstance(error, KeyError) else str(error)) from None
    if not doubtful:
        require_not(path, "a ranking", (Kind.TEXT, Kind.EMPTY), _CURE)
        raise _not_whole(path, f"it has no header with the columns `index`, `score` and `{ABOUT}`")
    warn(
        f"{path} is not UTF-8, so some letters of its ids may be wrong, though the order of the inputs is not "
        "affected. To get the ids right, save it from the spreadsheet as CSV UTF-8."
    )
    return doubtful[0]


def _not_whole(path: files.PathLike, cause: str) -> DuFPError:
    return DuFPError(f"{path} is not a whole ranking file ({cause}). {_CURE}")


def _readings(data: bytes, path: files.PathLike) -> Iterator[tuple[Columns, bool]]:
    if data.startswith(b"PAR1"):
        stored = _parquet().parquet.ParquetFile(io.BytesIO(data)).read()
        yield stored.to_pydict() | {ABOUT: [stored.schema.metadata[ABOUT.encode()]]}, False
        return
    as_written = _as_written(data)
    for table, guessed in [(as_written, False)] if as_written else resaved.read_columns(data, path):
        yield table | ({"id": list(map(unprotect, table["id"]))} if "id" in table else {}), guessed


def _as_written(data: bytes) -> Columns | None:
    """NumPy reads an untouched file several times as fast as the csv module does."""
    if not data.startswith(b"rank,index,"):
        return None
    lines = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="")
    try:
        header = lines.readline().rstrip("\r\n").split(",")
        types = [(name, _TYPES.get(name, "U1")) for name in header]  # One letter is the cheapest way to pass a cell by.
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # Older versions only warn as they cut 1.5 down to 1.
            rows = np.loadtxt(lines, types, comments=None, delimiter=",", quotechar='"', ndmin=1)
    except (ValueError, Warning):
        return None
    return {name: rows[name] for name in header} if header[-1] == ABOUT else None


def _facts(table: Columns, path: files.PathLike) -> dict[str, Any]:
    note = next((note for note in table[ABOUT] if note.strip()), None)
    if note is None and len(table["index"]):
        raise ValueError(f"its `{ABOUT}` cell is gone")
    try:
        facts: dict[str, Any] = json.loads(note) if note else {"format": FORMAT_VERSION, "inputs": 0, "positions": 0}
    except ValueError:
        raise ValueError(f"its `{ABOUT}` cell was changed or cut short") from None
    if facts["format"] > FORMAT_VERSION:
        raise DuFPError(f"{path} is in the newer ranking format {facts['format']}. Upgrade lightning-dufp.")
    return facts


def _ranking(table: Columns, facts: dict[str, Any]) -> RankingTable:
    numbers: Columns = {
        name: np.asarray(table[name], np.float64 if name in FLOATS else np.int64)
        for name in (*FLOATS, *INTEGERS)
        if name in table or name in _REQUIRED
    }
    positions, rank, size = numbers.pop("index"), numbers.pop("rank", None), facts["positions"]
    rows = np.full(size, -1)
    inside = (positions >= 0) & (positions < size)
    rows[positions[inside]] = np.flatnonzero(inside)
    if not len(positions) == facts["inputs"] == (rows >= 0).sum():
        raise ValueError(
            f"it should have {facts['inputs']} rows, each with its own index, and has {len(positions)} rows with "
            f"{(rows >= 0).sum()} indices of the pool"
        )
    if np.isnan(numbers["score"]).any():
        raise ValueError("a score is NaN")
    if rank is not None:
        numbers["score"] = resaved.in_rank_order(numbers["score"], rank, positions)
    # Row -1 is the filling for a position that was not ranked.
    values: dict[str, Any] = {name: np.append(x, np.nan if name in FLOATS else -1)[rows] for name, x in numbers.items()}
    if "id" in table:
        ids = [*(map(_integer_id, table["id"]) if facts.get("integer_ids") else table["id"]), None]
        values["ids"] = [ids[row] for row in rows.tolist()]
    values["checks"] = {name: Check.from_json(stored) for name, stored in facts.get("checks", {}).items()}
    named = ("ranker", "classes", "class_names", "drifted", "pool_id")
    return RankingTable(**values, **{name: facts[name] for name in named if name in facts})


def _integer_id(cell: str | int) -> int:
    try:
        return int(cell)
    except ValueError:
        if len(numbers := whole_numbers(str(cell))) != 1 or "e" in str(cell).lower():  # 1.2E+14 has lost digits.
            raise ValueError(f"the id {cell!r} is not the whole number that it was") from None
        return numbers[0]


def _letters_are_right(ranking: RankingTable, table: Columns, facts: dict[str, Any]) -> bool:
    """Whether a guessed code page is the right one for the ids. The class names, in `about`, are ASCII."""
    if all(str(name).isascii() for name in ranking.ids or []):
        return True
    if "ids_crc" in facts:
        return bool(ids_crc(ranking.ids or []) == facts["ids_crc"])
    pairs = set(zip(table.get("prediction_name", []), table["prediction"].tolist(), strict=False))
    witnesses = [(tidy(unprotect(cell)), tidy(ranking.class_name(n))) for cell, n in pairs if not cell.isascii()]
    return bool(witnesses) and all(cell == name for cell, name in witnesses)
