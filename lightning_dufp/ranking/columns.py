"""The columns of a ranking's file, and what it says about itself. ``docs/formats.md`` describes them."""

import json
import zlib
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from lightning_dufp.ranking.table import UNRELIABLE, Ints, RankingTable

FORMAT_VERSION = 1
ABOUT = "about"
FLOATS = ("score", "ambiguity", "atypicality", "confidence", "fault_probability")
INTEGERS = ("rank", "index", "parent_index", "prediction", "rival", "nearest_predicted", "nearest_rival")
_IN_ORDER = (
    *("rank", "index", "parent_index", "id", "score", "ambiguity", "atypicality", "prediction", "rival", "confidence"),
    *("fault_probability", "prediction_name", "rival_name", "nearest_predicted", "nearest_rival"),
)


def _listed(names: list[str], choices: Ints) -> list[str]:
    return [names[choice] for choice in choices.tolist()]


def columns(
    ranking: RankingTable, positions: Ints, first_rank: int = 1, named: Callable[[list[str], Ints], object] = _listed
) -> dict[str, Any]:
    """Arrays of numbers and lists of text, for the inputs at ``positions``. ``named`` makes a column of class names."""
    table: dict[str, Any] = {"rank": np.arange(len(positions)) + first_rank, "index": positions}
    for name in (*FLOATS, *INTEGERS):
        if (values := getattr(ranking, name, None)) is not None:
            table[name] = values[positions]
    if ranking.ids is not None:
        table["id"] = [ranking.ids[position] for position in positions.tolist()]
    if ranking.class_names:
        for name in ("prediction", "rival"):
            numbers, rows = np.unique(table[name], return_inverse=True)
            table[f"{name}_name"] = named([*map(ranking.class_name, numbers.tolist())], rows)
    return {name: table[name] for name in _IN_ORDER if name in table}


def ids_crc(ids: Iterable[object]) -> int:
    """Of ids in pool order. It shows which code page a spreadsheet saved them in."""
    return zlib.crc32(" ".join("".join(str(name) for name in ids if name is not None).split()).encode())


def about(ranking: RankingTable) -> str:
    integer_ids = set(map(type, ranking.ids or [""])) <= {int, type(None)}
    facts = {
        "format": FORMAT_VERSION,
        "ranker": ranking.ranker,
        "inputs": len(ranking),
        "positions": len(ranking.score),
        "classes": ranking.classes,
        "class_names": list(ranking.class_names) if ranking.class_names else None,
        "integer_ids": integer_ids,
        "drifted": ranking.drifted,
        "checks": {name: check.to_json() for name, check in ranking.checks.items()},
        "pool_id": ranking.pool_id,
    }
    if ranking.ids and not integer_ids:
        facts["ids_crc"] = ids_crc(ranking.ids)
    if ranking.drifted and ranking.fault_probability is not None:
        facts["note"] = f"fault_probability: {UNRELIABLE}"
    return json.dumps(facts)
