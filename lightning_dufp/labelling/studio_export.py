"""Label Studio's exports (JSON, JSON-MIN, CSV and TSV), turned into the columns of a sheet."""

import json
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from lightning_dufp.errors import DuFPError, warn
from lightning_dufp.files import PathLike
from lightning_dufp.tables.cells import folded, squeezed, tidy, whole_numbers
from lightning_dufp.tables.grid import Grid, cell_text
from lightning_dufp.tables.text import parse_json, readings

CONTROL = "choice"
ID = "input_id"  # JSON-MIN writes Label Studio's own task number over a field called `id`.
_CARRIED = ("index", "pool", "rank", "prediction", "rival")
_NO_ANSWERS = {
    *(*_CARRIED, ID, "id", "text", "image", "picture", ""),
    *("annotation_id", "annotator", "created_at", "updated_at", "lead_time", "agreement", "history", "state"),
}
_SPELLINGS = {squeezed(name): name for name in _NO_ANSWERS}

Record = dict[str, Any]


def json_grids(data: bytes, path: PathLike) -> Iterator[Grid]:
    for text, guessed in readings(data, path):
        tasks = parse_json(text, path)
        try:
            rows = [(n, row) for n, task in enumerate(_listed(tasks), 1) for row in _records(task, path)]
            header = list(dict.fromkeys(key for _, row in rows for key in row))
            cells = [[_cell(row.get(key)) for key in header] for _, row in rows]
        except (AttributeError, KeyError, TypeError):
            raise _not_an_export(path) from None
        grid = Grid(list(map(folded, header)), cells, [n for n, _ in rows], False, guessed, cut_short=False)
        yield as_sheet(grid, path)


def _not_an_export(path: PathLike) -> DuFPError:
    return DuFPError(
        f"{path} is a JSON file, but not a Label Studio export with annotations. Export the project as JSON or CSV."
    )


def _listed(tasks: Any) -> list[Record]:
    return tasks if isinstance(tasks, list) else [tasks]


def _cell(value: object) -> str:
    return json.dumps(value, ensure_ascii=False) if isinstance(value, dict | list) else cell_text(value)


def _records(task: Record, path: PathLike) -> Iterator[Record]:
    """One flat record for each annotation. Predictions, drafts and skipped tasks are no labels."""
    if "annotationid" in map(squeezed, task):
        yield {key: value for key, value in task.items() if folded(key) != "id"}
        return
    data, annotations = task["data"], task["annotations" if "annotations" in task else "completions"]
    carried = {key: data[key] for key in _CARRIED if key in data} | {ID: data.get(ID, data.get("id"))}
    kept = [entry for entry in annotations if not entry.get("was_cancelled") and not entry.get("skipped")]
    for annotation in kept or [{}]:
        answers: dict[str, list[str]] = {}
        for result in annotation.get("result") or []:
            value = result.get("value") or {}
            chosen = value.get("choices") or [branch[-1] for branch in value.get("taxonomy") or []]
            if not chosen and str(result.get("type")).endswith("labels"):
                raise DuFPError(f"{path} marks regions ({result['type']}). Give one class for each task, by `Choices`.")
            if chosen:
                answers.setdefault(f"answer:{result['from_name']}", []).extend(chosen)
        yield carried | {"annotation_id": annotation.get("id")} | {k: {"choices": v} for k, v in answers.items()}


def as_sheet(grid: Grid, path: PathLike) -> Grid:
    """An export has a column named after the config's control, beside the columns of the tasks' own data."""
    grid = replace(grid, header=[_SPELLINGS.get(squeezed(name), name) for name in grid.header])
    ids = grid.column(ID if ID in grid.header else "id")
    if ID not in grid.header and all(map(whole_numbers, ids)):
        ids = [""] * len(ids)  # These may be Label Studio's task numbers.
    if grid.rows and "index" not in grid.header and not any(ids):
        raise DuFPError(
            f"The tasks in {path} have no `index` or `{ID}` to match them to the pool by; an `id` may be Label "
            "Studio's own number. Start from the tasks that `lightning-dufp select -o tasks.json` writes."
        )
    columns = {name: grid.column(name) for name in _CARRIED} | {"id": ids}
    control = _answers(grid, path)
    columns["label"] = [_one_choice(cell) for cell in grid.column(control)]
    if empty := sum(
        bool(a and not tidy(b)) for a, b in zip(grid.column("annotation_id"), columns["label"], strict=True)
    ):
        warn(f"In {path}, {empty:,} of the annotations have no class in `{control.removeprefix('answer:')}`.")
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    return replace(grid, header=list(columns), rows=rows)


def _answers(grid: Grid, path: PathLike) -> str:
    if usual := [name for name in (CONTROL, f"answer:{CONTROL}") if name in grid.header]:
        return usual[0]
    others = [name for name in grid.header if name not in _NO_ANSWERS and not name.startswith("_data_")]
    filled = [name for name in others if any(map(tidy, grid.column(name)))]
    if len(filled) > 1:
        raise DuFPError(
            f"The labels in {path} could be in any of {[name.removeprefix('answer:') for name in filled]}. Rename the "
            f"right one to `{CONTROL}`."
        )
    return filled[0] if filled else CONTROL


def _one_choice(cell: str) -> str:
    """Several choices stay as they are written, which is no class, so the error shows them."""
    try:
        (choice,) = json.loads(cell)["choices"] if cell.startswith("{") else [cell]
    except (KeyError, TypeError, ValueError):
        return cell
    return str(choice)
