"""Joins the processes' collected rows into a bank, and gives a found bank to all. A machine holds it once."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor

from lightning_dufp.bank.core import Bank, HeldOut, Layout, Origin
from lightning_dufp.bank.file import load_bank
from lightning_dufp.bank.heap import trim_heap
from lightning_dufp.bank.scratch import Spec, mark_shared
from lightning_dufp.capture.collect import Checksum, Collector
from lightning_dufp.errors import DuFPError
from lightning_dufp.files import Place
from lightning_dufp.trainer.distributed.machines import fill_once, neighbours
from lightning_dufp.trainer.distributed.processes import Processes

_SENT_BYTES = 8 << 20


@dataclass
class _Share:
    """All about one process's rows but their features."""

    specs: list[list[Spec]]
    columns: Tensor
    checksum: Checksum
    classes: int


def distinct_senders(checksums: list[Checksum]) -> list[int]:
    """Every process reads all of an unsharded stream; then only the first one's rows count."""
    return [0] if all(checksums[0].matches(other) for other in checksums) else list(range(len(checksums)))


class Gathered:
    """All processes' labels, keys and predictions. ``bank`` or ``held_out`` then fetches their features, once."""

    def __init__(self, collector: Collector, processes: Processes) -> None:
        self._collector, self._processes = collector, processes
        shares = processes.gather(
            _Share(collector.chunks.specs, collector.columns, collector.checksum, collector.classes)
        )
        senders = range(processes.size) if collector.shared else distinct_senders([x.checksum for x in shares])
        self._sent = [(rank, specs) for rank in senders for specs in shares[rank].specs]
        if not self._sent:
            raise DuFPError("The labelled data gave no batch. Give a loader that is not empty, and can be read again.")
        self.classes = shares[self._sent[0][0]].classes
        self.labels, self.keys, self.predictions = torch.cat([shares[rank].columns for rank in senders], 1)

    def bank(self) -> Bank:
        widths = [spec.shape[1] for spec in self._sent[0][1][:-1]]
        layout = Layout(self.labels, self.keys, widths, self._collector.storage)
        return layout.bank(self._joined(layout.specs, layout.rows))

    def held_out(self) -> HeldOut:
        order = self.keys.argsort(stable=True)
        specs = [
            Spec((len(order), *parts[0].shape[1:]), reduce(torch.promote_types, (part.dtype for part in parts)))
            for parts in zip(*(specs for _, specs in self._sent), strict=True)
        ]
        *layers, logits = self._joined(specs, order)
        return HeldOut(layers, logits, self.labels[order])

    def _joined(self, specs: Sequence[Spec], rows: Tensor) -> list[Tensor]:
        try:
            return fill_once(specs, rows, len(self.labels), self._chunks(), self._processes)
        finally:
            self._collector.clear()
            trim_heap()

    def _chunks(self) -> Iterator[list[Tensor]]:
        processes, own = self._processes, self._collector.chunks.drain()
        for rank, specs in self._sent:
            mine = processes.together(lambda: next(own) if rank == processes.rank else None)  # noqa: B023
            yield _send(mine, specs, rank, processes)


def _send(tensors: Sequence[Tensor] | None, specs: Sequence[Spec], source: int, processes: Processes) -> list[Tensor]:
    return [
        processes.broadcast(tensors[i] if tensors else None, torch.Size(shape), dtype, source)
        for i, (shape, dtype) in enumerate(specs)
    ]


def _from_first(tensors: list[Tensor] | None, processes: Processes) -> list[Tensor]:
    """Give process 0's tensors, which have the same number of rows, to each machine."""
    specs = processes.first([Spec.of(tensor) for tensor in tensors or []])
    if not specs:
        return []
    count = specs[0].shape[0]
    step = max(1, count * _SENT_BYTES // max(1, sum(spec.nbytes for spec in specs)))

    def chunks() -> Iterator[list[Tensor]]:
        for at in range(0, count, step):
            parts = [Spec((min(step, count - at), *shape[1:]), dtype) for shape, dtype in specs]
            yield _send(tensors and [tensor[at : at + step] for tensor in tensors], parts, 0, processes)

    return fill_once(specs, torch.arange(count), count, chunks(), processes)


def _identity(bank: Bank | None) -> tuple[Origin | None, int, int, int] | None:
    """The same weights can have made two banks of one size, from other data; so a few rows count too."""
    if bank is None:
        return None
    rows = bank.layers[0][:: max(1, len(bank) // 16)].contiguous().view(torch.uint8)
    return bank.origin, len(bank), 0 if bank.held_out is None else len(bank.held_out.labels), int(rows.sum())


def share_bank(bank: Bank | None, path: Place | None, processes: Processes) -> Bank:
    """Each process maps the file if it can see it. Otherwise process 0, which has ``bank``, sends it."""
    identity = processes.first(_identity(bank))
    if _identity(bank) != identity and path is not None:
        with suppress(DuFPError, OSError):
            bank = load_bank(path)[0]
    if all(processes.gather(_identity(bank) == identity)) and bank is not None:
        for layer in bank.layers if len(neighbours(processes)) > 1 else ():
            mark_shared(layer)
        return bank
    own = bank if processes.rank == 0 else None
    rest = processes.first(None if own is None else replace(own, layers=[], held_out=None))
    assert rest is not None
    held_out = None if own is None else own.held_out
    layers = _from_first(None if own is None else own.layers, processes)
    parts = _from_first(None if held_out is None else [*held_out.layers, held_out.outputs, held_out.labels], processes)
    return replace(rest, layers=layers, held_out=HeldOut(parts[:-2], *parts[-2:]) if parts else None)
