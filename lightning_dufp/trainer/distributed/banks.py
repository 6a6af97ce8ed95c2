"""Joins the processes' collected rows. Each process ends with all of them."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_dufp.bank.core import Bank, HeldOut, Origin, assemble
from lightning_dufp.bank.file import load_bank
from lightning_dufp.capture.collect import Checksum, Collector
from lightning_dufp.errors import DuFPError
from lightning_dufp.files import Place
from lightning_dufp.trainer.distributed.processes import Processes


@dataclass
class _Share:
    """All about one process's rows but their features."""

    specs: list[list[tuple[torch.Size, torch.dtype]]]
    columns: list[Tensor]  # Labels, keys and predictions, one (3, rows) tensor for each chunk.
    checksum: Checksum
    classes: int


def distinct_senders(checksums: list[Checksum]) -> list[int]:
    """Every process reads all of an unsharded stream; then only the first one's rows count."""
    return [0] if all(checksums[0].matches(other) for other in checksums) else list(range(len(checksums)))


class Gathered:
    def __init__(self, collector: Collector, processes: Processes) -> None:
        self._collector, self._processes = collector, processes
        chunks = collector.chunks
        self._shares = processes.gather(
            _Share(
                [[(x.shape, x.dtype) for x in chunk.tensors] for chunk in chunks],
                [torch.stack([chunk.labels, chunk.keys, chunk.predictions]) for chunk in chunks],
                collector.checksum,
                collector.classes,
            )
        )
        checksums = [share.checksum for share in self._shares]
        self._senders = list(range(processes.size)) if collector.shared else distinct_senders(checksums)
        sample = next((share for share in self._shares if share.specs), None)
        if sample is None:
            raise DuFPError("The labelled data gave no batch. Give a loader that is not empty, and can be read again.")
        self.classes = sample.classes
        self._widths = [shape[1] for shape, _ in sample.specs[0]]
        columns = torch.cat([part for rank in self._senders for part in self._shares[rank].columns], 1)
        self.labels, self.keys, self.predictions = columns

    def _chunks(self) -> Iterator[list[Tensor]]:
        for rank in self._senders:
            for specs in self._shares[rank].specs:
                mine = self._collector.chunks.pop(0).tensors if rank == self._processes.rank else [None] * len(specs)
                yield [self._processes.broadcast(x, *spec, source=rank) for x, spec in zip(mine, specs, strict=True)]

    def bank(self) -> Bank:
        return assemble(self.labels, self.keys, self._widths, self._chunks(), self._collector.storage)

    def held_out(self) -> HeldOut:
        order = self.keys.argsort(stable=True)
        *layers, logits = (torch.cat(parts)[order] for parts in zip(*self._chunks(), strict=True))
        return HeldOut(layers, logits, self.labels[order])


def _identity(bank: Bank | None) -> tuple[Origin | None, int, int]:
    if bank is None:
        return None, 0, 0
    return bank.origin, len(bank), 0 if bank.held_out is None else len(bank.held_out.labels)


def share_bank(bank: Bank | None, path: Place | None, processes: Processes) -> Bank:
    """Each process maps the file if it can see it. Otherwise process 0, which has ``bank``, sends it."""
    identity = processes.first(_identity(bank))
    if bank is None and path is not None:
        with suppress(DuFPError, OSError):
            bank = load_bank(path)[0]
    if all(processes.gather(_identity(bank) == identity)) and bank is not None:
        return bank
    own = bank if processes.rank == 0 else None
    labels, positions, *layers = processes.share(None if own is None else [own.labels, own.positions, *own.layers])
    rows = None if own is None else own.held_out
    parts = processes.share(None if rows is None else [rows.labels, rows.outputs, *rows.layers])
    held_out = HeldOut(parts[2:], parts[1], parts[0]) if parts else None
    extras = processes.first(None if own is None else (own.norms, own.probe, own.notes))
    return Bank(layers, labels, positions, identity[0], held_out, *extras or ())
