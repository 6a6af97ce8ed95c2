"""Which pool a sheet was made for. An index means another input in any other pool."""

import hashlib
import re
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lightning_dufp.ranking.table import Ints, RankingTable
from lightning_dufp.tables.cells import folded

_STAMP = re.compile(r"p(\d{1,12})-(\w+)-(\w+)-(\w+)(?:-(\w+)-(\d{1,12}))?")
_UNKNOWN = "x"
_SHIFTS = 50


class Stamp(NamedTuple):
    """The pool's size, and short hashes of its inputs, the ranking's order, the model's outputs and classes."""

    size: int
    inputs: str
    order: str
    outputs: str
    classes: str

    def __str__(self) -> str:
        return f"p{'-'.join(map(str, self))}"

    def cell(self, position: int) -> str:
        """Each row's stamp ends in its own position, which gives away an `index` column that was changed."""
        return f"{self}-{position}"

    @classmethod
    def of(cls, ranking: RankingTable) -> "Stamp":
        inputs = _UNKNOWN if ranking.pool_id is None else hashlib.sha256(ranking.pool_id.encode()).hexdigest()[:8]
        order, confidence = ranking.order, ranking.confidence
        outputs = _UNKNOWN if confidence is None else _hash(np.nan_to_num(confidence).astype("<f4").view("<i4"))
        names = "\n".join(folded(str(name)) for name in ranking.class_names or ()).encode(errors="replace")
        classes = hashlib.sha256(names).hexdigest()[:4] if names else _UNKNOWN
        return cls(len(ranking.score), inputs, _hash(order, ranking.prediction[order]), outputs, classes)

    @classmethod
    def parse(cls, cell: str) -> "Stamp | None":
        found = _STAMP.fullmatch(cell.strip().lower())
        return Stamp(int(found[1]), found[2], found[3], found[4], found[5] or _UNKNOWN) if found else None

    @staticmethod
    def position_in(cell: str) -> int | None:
        found = _STAMP.fullmatch(cell.strip().lower())
        return int(found[6]) if found and found[6] else None

    def other_classes(self, other: "Stamp") -> bool:
        return _UNKNOWN != self.classes != other.classes != _UNKNOWN

    def same_inputs(self, other: "Stamp") -> bool | None:
        """None if the stamps cannot tell, as when a ranking that no Trainer made has met another model."""
        if _UNKNOWN not in (self.inputs, other.inputs):
            return self[:2] == other[:2]
        same = self.order == other.order or self.outputs == other.outputs != _UNKNOWN
        return True if same and self.size == other.size else None


def _hash(*arrays: ArrayLike) -> str:
    return hashlib.sha256(b"".join(np.asarray(array, "<i8").tobytes() for array in arrays)).hexdigest()[:6]


def looks_like(ranking: RankingTable, position: Ints, rank: Ints, prediction: Ints, rival: Ints) -> bool:
    """Whether a sheet's rows fit the ranking at their own positions far better than at any nearby ones.

    Another model finds much the same inputs hard, and confuses the same classes there. Nearby positions show what
    chance gives, even in a pool that is sorted by class.
    """
    size, ranks = len(ranking.score), ranking.ranks()

    def fit(shift: int) -> float:
        at = (position + shift) % size
        same = ranking.prediction[at] == prediction
        pair = np.where(same, ranking.rival[at] == rival, ranking.prediction[at] == rival)
        return float(np.mean(1.0 * same + pair - 2 * np.abs(ranks[at] - rank) / size))

    reach = min(_SHIFTS, (size - 1) // 2)
    if reach < 10 or not len(position):
        return False
    chance = np.array([fit(shift) for shift in range(-reach, reach + 1) if shift])
    return bool(fit(0) - chance.mean() > 2 * (chance.max() - chance.mean()) + 1e-9)
