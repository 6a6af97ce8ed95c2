"""What the label store holds. Times are ISO 8601 text in UTC, so they sort."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

SOURCES = ("pick", "draw", "sheet")


@dataclass(frozen=True)
class Origin:
    """The ranking under which something was stored. It says which pool the positions and classes refer to."""

    pool_id: str | None
    digest: str
    ids_digest: str | None
    positions: int
    inputs: int
    class_names: tuple[str, ...] | None
    probe: tuple[int, ...]  # Predictions at evenly spaced positions.
    dataloader_idx: int

    @property
    def name(self) -> str:
        return (self.pool_id or self.digest)[:12]


class Event(NamedTuple):
    """A label, or with ``label=None`` its withdrawal."""

    time: str
    position: int
    label: int | None
    source: str
    input_id: str | None


Record = tuple[Origin, Event]


@dataclass(frozen=True, eq=False)
class Draw:
    """A random sample, with all that is needed to weigh it under any later ranking."""

    time: str
    predictions: str  # A hash of the model's predictions then.
    positions: Ints  # In random order, so that the first few are a sample too.
    chances: Floats  # Each one's probability of being drawn.
    excluded: Ints  # Those that could not be drawn: they had a label, or were next in line on the page.
    spread: float  # The expected standard error of one drawn input's estimate, in faults.
    open_ended: bool = False  # The page draws ahead, so nobody has promised to label this one to its end.

    def repeats(self, other: "Draw") -> bool:
        """Whether the same seed gave the same draw again."""
        same = np.array_equal(self.positions, other.positions) and np.array_equal(self.excluded, other.excluded)
        return same and self.predictions == other.predictions


class Handout(NamedTuple):
    """Drawn inputs were handed out for training, so a later model may have learnt them."""

    time: str
    predictions: str
