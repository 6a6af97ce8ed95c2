"""Joins the processes' collected rows. Each process ends with all of them."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from lightning_dufp.bank.core import Bank, HeldOut, Origin, assemble
from lightning_dufp.bank.file import load_bank
from lightning_dufp.capture.collect import Checksum, Collector
from lightning_dufp.capture.wiring import Request, Wiring
from lightning_dufp.errors import DuFPError, warn
from lightning_dufp.trainer.peers import Peers

_ENOUGH_TO_JUDGE = 50


@dataclass
class _Share:
    """All about one process's rows but their features."""

    specs: list[list[tuple[torch.Size, torch.dtype]]]
    columns: list[Tensor]  # Labels, keys and predictions, one (3, rows) tensor for each chunk.
    checksum: Checksum
    wiring: Wiring | None
    classes: int


def distinct_senders(checksums: list[Checksum]) -> list[int]:
    """Every process reads all of an unsharded stream; then only the first one's rows count."""
    return [0] if all(checksums[0].matches(other) for other in checksums) else list(range(len(checksums)))


class Gathered:
    def __init__(self, collector: Collector, peers: Peers) -> None:
        self._collector, self._peers = collector, peers
        chunks = collector.chunks
        self._shares = peers.gather(
            _Share(
                [[(x.shape, x.dtype) for x in chunk.tensors] for chunk in chunks],
                [torch.stack([chunk.labels, chunk.keys, chunk.predictions]) for chunk in chunks],
                collector.checksum,
                collector.wiring,
                collector.classes,
            )
        )
        checksums = [share.checksum for share in self._shares]
        self._senders = list(range(peers.size)) if collector.shared else distinct_senders(checksums)
        sample = next((share for share in self._shares if share.specs and share.wiring), None)
        if sample is None or sample.wiring is None:
            raise DuFPError("The labelled data gave no batch. Give a loader that is not empty, and can be read again.")
        self.wiring, self.classes = sample.wiring, sample.classes
        self._widths = [shape[1] for shape, _ in sample.specs[0]]
        columns = torch.cat([part for rank in self._senders for part in self._shares[rank].columns], 1)
        self.labels, self.keys, self.predictions = columns

    def _chunks(self) -> Iterator[list[Tensor]]:
        for rank in self._senders:
            for specs in self._shares[rank].specs:
                mine = self._collector.chunks.pop(0).tensors if rank == self._peers.rank else [None] * len(specs)
                yield [self._peers.broadcast(x, *spec, source=rank) for x, spec in zip(mine, specs, strict=True)]

    def bank(self, fingerprint: str, reference: str, request: Request) -> Bank:
        self._check_agreement(head_named=request.head is not None)
        bank = assemble(self.labels, self.keys, self._widths, self._chunks(), self._collector.storage)
        if not self._collector.located:
            bank.positions = torch.full_like(bank.positions, -1)
        bank.origin = Origin(
            fingerprint, self.wiring.feature, self.wiring.earlier, request.earlier != (), reference, self.classes
        )
        return bank

    def held_out(self) -> HeldOut:
        order = self.keys.argsort(stable=True)
        *layers, logits = (torch.cat(parts)[order] for parts in zip(*self._chunks(), strict=True))
        return HeldOut(layers, logits, self.labels[order])

    def _check_agreement(self, head_named: bool) -> None:
        """A wrong head, skipped preprocessing or shifted labels all show as a model that misses its own data."""
        labels, predictions = self.labels[self.labels >= 0], self.predictions[self.labels >= 0]
        if len(labels) < _ENOUGH_TO_JUDGE or (present := len(labels.unique())) < 2:
            return
        span = int(labels.max()) + 1
        if not head_named and self.classes > 2 * span and (predictions >= span).float().mean() > 0.5:
            raise DuFPError(
                f"The last module to run gives {self.classes} outputs, but the labels span {span} classes and most "
                "predictions lie outside them. Set `head=` to the classifier's head."
            )
        if (accuracy := float((labels == predictions).float().mean())) < 1.1 / present:
            warn(
                f"The model gets only {accuracy:.0%} of the reference data right. Unless it is untrained, check "
                "that the labels are numbered as its outputs are, and set `forward=` if the inputs need preprocessing."
            )


def _identity(bank: Bank | None) -> tuple[Origin | None, int, int]:
    if bank is None:
        return None, 0, 0
    return bank.origin, len(bank), 0 if bank.held_out is None else len(bank.held_out.labels)


def share_bank(bank: Bank | None, path: Path | None, peers: Peers) -> Bank:
    """Each process maps the file if it can see it. Otherwise process 0, which has ``bank``, sends it."""
    identity = peers.first(_identity(bank))
    if bank is None and path is not None:
        with suppress(DuFPError, OSError):
            bank = load_bank(path)[0]
    if all(peers.gather(_identity(bank) == identity)) and bank is not None:
        return bank
    own = bank if peers.rank == 0 else None
    labels, positions, *layers = peers.share(None if own is None else [own.labels, own.positions, *own.layers])
    rows = None if own is None else own.held_out
    parts = peers.share(None if rows is None else [rows.labels, rows.outputs, *rows.layers])
    return Bank(layers, labels, positions, identity[0], HeldOut(parts[2:], parts[1], parts[0]) if parts else None)
