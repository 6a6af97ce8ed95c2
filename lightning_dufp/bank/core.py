"""The bank: unit-length features, grouped by true class."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_dufp.arrays import UNKNOWN, finite_rows, unit_rows_and_lengths
from lightning_dufp.bank.limits import fits_in_memory, require_room, require_width
from lightning_dufp.bank.scratch import ScratchFile, Spec, tensor_in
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
    finite = torch.ones(len(labels), dtype=torch.bool)
    for layer in layers:  # In slices, since a layer may be a file that is larger than memory.
        finite &= torch.cat([finite_rows(part) for part in layer.split(max(1, _SLICE_VALUES // layer.shape[1]))]).cpu()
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


def as_stored(layers: Sequence[Tensor], storage: Storage) -> list[Tensor]:
    """Return the unit-length rows of each layer on the host, and last their raw lengths as (rows, layers)."""
    units, lengths = zip(*map(unit_rows_and_lengths, layers), strict=True)
    return [*(unit.to("cpu", storage.dtype) for unit in units), torch.stack(lengths, 1).cpu()]


def allocate(specs: Sequence[Spec]) -> list[Tensor]:
    """Tensors to fill: in memory if they fit there, and otherwise in a file."""
    if not fits_in_memory(sum(spec.nbytes for spec in specs)) and (file := ScratchFile.create(specs)):
        file.unlink()
        return file.tensors
    # NumPy asks for huge pages, which are three times as quick to fill.
    return [tensor_in(np.empty(spec.nbytes, np.uint8).data, 0, spec) for spec in specs]


def fill(targets: Sequence[Tensor], rows: Tensor, count: int, chunks: Iterable[Sequence[Tensor]]) -> None:
    """Of the ``count`` rows in consecutive ``chunks``, put number ``rows[i]`` in row ``i`` of the ``targets``."""
    destination, start = torch.full((count,), -1).index_copy_(0, rows, torch.arange(len(rows))), 0
    for chunk in chunks:
        places = destination[start : start + len(chunk[0])]
        start += len(places)
        keep = slice(None) if (places >= 0).all() else places >= 0
        for target, part in zip(targets, chunk, strict=True):
            # torch would copy value by value. NumPy has no bfloat16, so it gets the bits.
            bits = torch.int16 if target.dtype == torch.bfloat16 else target.dtype
            target.view(bits).numpy()[places[keep].numpy()] = part[keep].to(target.dtype).view(bits).numpy()


class Layout:
    """Which reference inputs enter a bank, and where. It needs their labels, but not yet their features."""

    def __init__(self, labels: Tensor, keys: Tensor, widths: Sequence[int], storage: Storage) -> None:
        self.rows = rows = kept_rows(labels, keys, storage.max_per_class)
        if dropped := int((labels == NOT_FINITE).sum()):
            warn(f"{dropped:,} reference inputs have NaN or infinite features, and are left out of the bank.")
        if len(rows) == 0 or labels[rows[0]] == labels[rows[-1]]:
            found = f"only class {int(labels[rows[0]])}" if len(rows) else "no labelled input with finite features"
            raise DuFPError(f"The reference data has {found}. Give labelled inputs of two classes or more.")
        self._labels, self._keys = labels[rows], keys[rows]
        self.specs = [Spec((len(rows), width), storage.dtype) for width in widths]
        self.specs.append(Spec((len(rows), len(widths)), torch.float32))

    def bank(self, tensors: Sequence[Tensor]) -> Bank:
        """``tensors`` have the ``specs``, and were filled from chunks of ``as_stored``."""
        *layers, lengths = tensors
        return Bank(layers, self._labels, self._keys, norms=[column.clone() for column in lengths.unbind(1)])


def build_bank(layers: Sequence[Tensor], labels: Tensor, storage: Storage) -> Bank:
    """Build a bank from raw features that are all at hand, on any device or in a mapped file."""
    bank = _build(layers, labels, storage)
    if all(lengths.isfinite().all() for lengths in bank.norms or ()):  # This saves a pass to look for broken rows.
        return bank
    del bank
    return _build(layers, mark_not_finite(layers, labels), storage)


def _build(layers: Sequence[Tensor], labels: Tensor, storage: Storage) -> Bank:
    widths = [layer.shape[1] for layer in layers]
    require_width(max(widths))
    layout = Layout(labels, torch.arange(len(labels)), widths, storage)
    require_room(len(layout.rows), widths, storage.dtype.itemsize)
    *targets, lengths = allocate(layout.specs)
    for layer, target, column in zip(layers, targets, lengths.unbind(1), strict=True):
        step, rows = max(1, _SLICE_VALUES // layer.shape[1]), layout.rows.to(layer.device)
        in_place = layer.is_cpu and layer.is_contiguous() and layer.dtype == target.dtype
        for part in (slice(at, at + step) for at in range(0, len(rows), step)):
            raw = torch.index_select(layer, 0, rows[part], out=target[part]) if in_place else layer[rows[part]]
            units, column[part] = unit_rows_and_lengths(raw, overwrite=True)
            if units is not raw or not in_place:
                target[part] = units
    return layout.bank([*targets, lengths])
