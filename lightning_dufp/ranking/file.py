"""A ranking as a CSV or Parquet table. ``docs/formats.md`` describes it."""

import csv
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from lightning_dufp.errors import DuFPError, missing_extra
from lightning_dufp.files import PathLike, atomic_path
from lightning_dufp.ranking.cells import protect, unprotect
from lightning_dufp.ranking.checks import Check

if TYPE_CHECKING:
    from lightning_dufp.ranking.core import Ranking

FORMAT_VERSION = 1
_ABOUT = "about"
_FLOATS = ("score", "ambiguity", "atypicality", "confidence", "fault_probability")
_INTEGERS = ("parent_index", "prediction", "rival", "nearest_predicted", "nearest_rival")
_COLUMNS = (
    *("rank", "index", "parent_index", "id", "score", "ambiguity", "atypicality", "prediction", "rival", "confidence"),
    *("fault_probability", "prediction_name", "rival_name", "nearest_predicted", "nearest_rival"),
)
_TEXTS = ("id", "prediction_name", "rival_name")
_ROWS_PER_WRITE = 8192


def columns(ranking: "Ranking", positions: Tensor, first_rank: int = 1) -> dict[str, Any]:
    table: dict[str, Any] = {"rank": np.arange(len(positions)) + first_rank, "index": positions.numpy()}
    for name in (*_FLOATS, *_INTEGERS):
        if (values := getattr(ranking, name)) is not None:
            table[name] = values[positions].numpy()
    if ranking.ids is not None:
        table["id"] = [ranking.ids[position] for position in positions.tolist()]
    if ranking.class_names:
        for name in ("prediction", "rival"):
            table[f"{name}_name"] = [ranking._class_name(number) for number in table[name].tolist()]
    return {name: table[name] for name in _COLUMNS if name in table}


def _about(ranking: "Ranking") -> str:
    return json.dumps(
        {
            "format": FORMAT_VERSION,
            "ranker": ranking.ranker,
            "inputs": len(ranking),
            "positions": len(ranking.score),
            "classes": ranking.classes,
            "class_names": list(ranking.class_names) if ranking.class_names else None,
            "integer_ids": all(isinstance(value, int | None) for value in ranking.ids or [""]),
            "drifted": ranking.drifted,
            "checks": {name: check.to_json() for name, check in ranking.checks.items()},
            "pool_id": ranking.pool_id,
        }
    )


def _is_parquet(path: PathLike) -> bool:
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".parquet"):
        raise DuFPError(f"A ranking's file name must end in .csv or .parquet, and {path} does not.")
    return suffix == ".parquet"


def _parquet() -> Any:
    try:
        import pyarrow.parquet
    except ImportError:
        raise missing_extra("Parquet", "tables") from None
    return pyarrow


def write(ranking: "Ranking", path: PathLike) -> None:
    if _is_parquet(path):
        arrow = _parquet()
        table = arrow.table(columns(ranking, ranking.order), metadata={_ABOUT: _about(ranking)})
        with atomic_path(path) as scratch:
            arrow.parquet.write_table(table, scratch)
        return
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow([*columns(ranking, ranking.order[:0]), _ABOUT])
        for start in range(0, len(ranking), _ROWS_PER_WRITE):
            positions = ranking.order[start : start + _ROWS_PER_WRITE]
            table = columns(ranking, positions, start + 1)
            cells = [map(protect, values) if name in _TEXTS else values.tolist() for name, values in table.items()]
            about = [_about(ranking) if start == 0 else "", *[""] * (len(positions) - 1)]
            writer.writerows(zip(*cells, about, strict=True))


@contextmanager
def long_cells() -> Iterator[None]:
    """Thousands of class names, or one long text, pass the csv module's limit on a cell."""
    usual = csv.field_size_limit(1 << 30)
    try:
        yield
    finally:
        csv.field_size_limit(usual)


def _read_csv(path: PathLike) -> tuple[dict[str, Any], dict[str, Any]]:
    with long_cells(), open(path, encoding="utf-8-sig", newline="") as file:
        header, *rows = [row for row in csv.reader(file) if any(map(str.strip, row))] or [[]]
    if _ABOUT not in header:
        raise ValueError("its first line is not the comma-separated header; a spreadsheet may have saved it")
    if ragged := [number for number, row in enumerate(rows, 2) if len(row) != len(header)]:
        raise ValueError(f"row {ragged[0]} does not have the header's {len(header)} cells")
    table = dict(zip(header, zip(*rows, strict=True) if rows else [()] * len(header), strict=True))
    notes = [note for note in table[_ABOUT] if note]
    about = json.loads(notes[0]) if rows else {"format": FORMAT_VERSION, "inputs": 0, "positions": 0}
    if "id" in table:
        return table | {"id": [(int if about["integer_ids"] else str)(unprotect(cell)) for cell in table["id"]]}, about
    return table, about


def read(path: PathLike) -> tuple[Tensor, int, dict[str, Any]]:
    """Return the rows' positions, how many positions there are, and ``Ranking``'s arguments in row order."""
    if not Path(path).is_file():
        raise DuFPError(f"There is no ranking at {path}. Give the path of a ranking.csv or .parquet file.")
    try:
        if _is_parquet(path):
            stored = _parquet().parquet.read_table(path)
            table, about = stored.to_pydict(), json.loads(stored.schema.metadata[_ABOUT.encode()])
        else:
            table, about = _read_csv(path)
        if about["format"] > FORMAT_VERSION:
            raise DuFPError(f"{path} is in the newer ranking format {about['format']}. Upgrade lightning-dufp.")
        return _arguments(table, about)
    except DuFPError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, OverflowError, csv.Error) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        cause = "it is not UTF-8 text" if isinstance(error, UnicodeError) else cause
        raise DuFPError(
            f"{path} is not a whole ranking file ({cause}). Use the file as it was written, and put labels in a "
            "sheet from `lightning-dufp select`."
        ) from None


def _arguments(table: dict[str, Any], about: dict[str, Any]) -> tuple[Tensor, int, dict[str, Any]]:
    positions = torch.from_numpy(np.array(table["index"], dtype=np.int64))
    inside = ((positions >= 0) & (positions < about["positions"])).all()
    if len(positions) != about["inputs"] or len(positions.unique()) != len(positions) or not inside:
        raise ValueError(f"it should have {about['inputs']} rows, each with its own index, and has {len(positions)}")
    values: dict[str, Any] = {
        name: torch.from_numpy(np.array(table[name], dtype=np.float64 if name in _FLOATS else np.int64))
        for name in (*_FLOATS, *_INTEGERS)
        if name in table or name in ("score", "prediction", "rival")
    }
    if values["score"].isnan().any():
        raise ValueError("a score is NaN")
    values["ids"], values["pool_id"] = table.get("id"), about.get("pool_id")
    values["checks"] = {name: Check.from_json(stored) for name, stored in about.get("checks", {}).items()}
    return (
        positions,
        about["positions"],
        values | {name: about[name] for name in ("ranker", "classes", "class_names", "drifted") if name in about},
    )
