"""The bank: unit-length features, grouped by true class."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from lightning_dufp.arrays import UNKNOWN, finite_rows, unit_rows
from lightning_dufp.bank.limits import require_room
from lightning_dufp.errors import DuFPError, warn

NOT_FINITE = -2  # In place of a label, for a row whose features hold NaN or infinity.
_SLICE_VALUES = 1 << 20


@dataclass(frozen=True)
class Storage:
    """How a bank is kept smaller."""

    half: bool = False
    max_per_class: int | None = None

    @property
    def dtype(self) -> torch.dtype:
        return torch.float16 if self.half else torch.float32


@dataclass(frozen=True)
class Origin:
    """What made a bank's features. They compare only with features of the same weights and layers."""

    fingerprint: str
    feature: str
    earlier: tuple[str, ...]
    chose_earlier: bool  # A shallow model has none to choose, which differs from not having looked.
    reference: str
    classes: int


@dataclass(eq=False)
class HeldOut:
    """Labelled inputs that are not in the bank."""

    layers: list[Tensor]
    outputs: Tensor
    labels: Tensor


@dataclass(eq=False)
class Bank:
    """``layers[0]`` is the penultimate layer. ``positions`` are places in the reference data, or -1.

    ``norms`` has the rows' lengths before they were made 1, for each layer. ``probe`` (tensors) and ``notes`` (JSON)
    hold what the callback's checks need later.
    """

    layers: list[Tensor]
    labels: Tensor
    positions: Tensor
    origin: Origin | None = None
    held_out: HeldOut | None = None
    norms: list[Tensor] | None = None
    probe: dict[str, Tensor] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def classes(self) -> Tensor:
        """The labels that occur, in order. A class's place here is its *slot*."""
        return self.labels.unique_consecutive()

    @cached_property
    def counts(self) -> Tensor:
        return self.labels.unique_consecutive(return_counts=True)[1]

    def slots(self, classes: Tensor) -> Tensor:
        """Return each class's slot, or -1 if the bank lacks it."""
        known = self.classes.to(classes.device)
        slots = torch.searchsorted(known, classes.contiguous()).clamp_max(len(known) - 1)
        return slots.masked_fill(known[slots] != classes, -1)


def mark_not_finite(layers: Sequence[Tensor], labels: Tensor) -> Tensor:
    finite = torch.stack([finite_rows(layer).cpu() for layer in layers]).all(0)
    return labels.masked_fill(~finite & (labels != UNKNOWN), NOT_FINITE)


def kept_rows(labels: Tensor, keys: Tensor, max_per_class: int | None) -> Tensor:
    """Return the rows that enter the bank, in the bank's order: by class, then by key."""
    rows = (labels >= 0).nonzero()[:, 0]
    if max_per_class is not None:
        # A hash of the key picks the same rows however they arrive, and draws no random number.
        rows = rows[((keys[rows] * 2654435761) % (1 << 32)).argsort(stable=True)]
        rows = rows[labels[rows].argsort(stable=True)]
        grouped = labels[rows]
        rows = rows[torch.arange(len(rows)) - torch.searchsorted(grouped, grouped) < max_per_class]
    rows = rows[keys[rows].argsort(stable=True)]
    return rows[labels[rows].argsort(stable=True)]


def assemble(
    labels: Tensor, keys: Tensor, widths: Sequence[int], chunks: Iterable[Sequence[Tensor]], storage: Storage
) -> Bank:
    """Build a bank from consecutive ``chunks`` of raw features, which can be freed as they are read."""
    rows = kept_rows(labels, keys, storage.max_per_class)
    if dropped := int((labels == NOT_FINITE).sum()):
        warn(f"{dropped:,} reference inputs have NaN or infinite features, and are left out of the bank.")
    if len(rows) == 0 or labels[rows[0]] == labels[rows[-1]]:
        found = "no labelled input with finite features" if len(rows) == 0 else f"only class {int(labels[rows[0]])}"
        raise DuFPError(f"The reference data has {found}. Give labelled inputs of two classes or more.")
    require_room(len(rows), widths, storage.dtype.itemsize)

    destination = torch.full((len(labels),), -1).index_copy(0, rows, torch.arange(len(rows)))
    layers = [torch.empty(len(rows), width, dtype=storage.dtype) for width in widths]
    norms = [torch.empty(len(rows)) for _ in widths]
    start = 0
    for chunk in chunks:
        places = destination[start : start + len(chunk[0])]
        start += len(places)
        for layer, lengths, raw in zip(layers, norms, chunk, strict=True):
            step = max(1, _SLICE_VALUES // raw.shape[1])
            for part, to in zip(raw.split(step), places.split(step), strict=True):
                if not (keep := to >= 0).all():
                    part, to = part[keep], to[keep]
                layer.index_copy_(0, to, unit_rows(part).to("cpu", storage.dtype))
                lengths.index_copy_(0, to, torch.linalg.vector_norm(part.float(), dim=1).cpu())
    return Bank(layers, labels[rows], keys[rows], norms=norms)
