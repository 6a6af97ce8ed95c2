"""An evaluation pass of our own over labelled data."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import cycle, islice
from typing import Any

import torch
from pytorch_lightning import Trainer
from torch import Tensor
from tqdm import tqdm

from lightning_dufp.bank.core import Storage, kept_rows
from lightning_dufp.capture import trees
from lightning_dufp.capture.batches import LabelReader, require_classes
from lightning_dufp.capture.collect import Collector
from lightning_dufp.capture.digests import Digests
from lightning_dufp.capture.moments import Moments
from lightning_dufp.capture.tap import Tap
from lightning_dufp.capture.wiring import Request
from lightning_dufp.trainer.checks.label_use import LabelUse
from lightning_dufp.trainer.checks.rows import RowMatcher, UnmatchedRowsError
from lightning_dufp.trainer.distributed.processes import Processes
from lightning_dufp.trainer.reference.feed import Feed
from lightning_dufp.trainer.reference.plan import Plan
from lightning_dufp.trainer.reference.sandbox import Sandbox
from lightning_dufp.trainer.steps import is_spot


@dataclass(eq=False)
class Collected:
    """One process's labelled rows, with what the checks need to know of them."""

    collector: Collector
    digests: list[Tensor] = field(default_factory=list)
    moments: Moments = field(default_factory=Moments)
    batches: int = 0


@dataclass(eq=False)
class _Batch:
    prepared: object
    digests: Digests
    keys: Any  # As the loader was asked for it; None in a stream.
    number: int


class EvalPass:
    """``workers`` are the processes that share the data between them. Every process must call ``run``."""

    def __init__(
        self,
        trainer: Trainer,
        box: Sandbox,
        feed: Feed,
        plan: Plan,
        workers: Sequence[int],
        use: LabelUse | None = None,
    ) -> None:
        self._box, self._feed, self._plan, self._use = box, feed, plan, use
        self._processes, self._workers = Processes(trainer), list(workers)
        self._shows_progress = self._processes.rank == 0 and trainer.progress_bar_callback is not None
        self._getter = plan.getter(box.settings.labels)
        self._matcher = RowMatcher(box, feed.reader, feed.collate, plan.stage)

    def run(self, held_out: bool) -> Collected:
        processes, feed = self._processes, self._feed
        storage = Storage() if held_out else self._box.settings.storage
        coverage = processes.together(lambda: feed.reader.coverage)
        self._is_common, keys = False, None
        if coverage is not None:
            keys = self._common_keys(coverage.keys)
        self._numbers = None if keys is None or all(type(key) is int for key in keys) else _numbered(keys)
        by_row = coverage is not None and coverage.batch_size is not None
        self._is_located = by_row and self._is_common and self._numbers is None
        kept = None if storage.max_per_class is None else self._kept(keys, storage.max_per_class)
        if kept is not None and keys is not None and by_row:
            wanted = set(kept.tolist())
            keys, kept = [key for key in keys if (key if self._numbers is None else self._numbers[key]) in wanted], None
        rows = len(keys) if keys is not None and by_row else None
        collector = Collector(storage, held_out, self._is_common, self._is_located, rows)
        collected = processes.together(lambda: self._collect(collector, keys, kept, held_out))
        collector.located = all(processes.gather(self._is_located))
        return collected

    def _common_keys(self, own: Sequence[Any]) -> Sequence[Any]:
        """Processes may draw other rows of one data set, or each hold a data set of its own."""
        if self._processes.size == 1:
            self._is_common = True
            return own
        marks = self._processes.gather(self._processes.together(lambda: self._feed.reader.dataset_mark))
        self._is_common = len(set(marks)) == 1
        parts = self._processes.gather(own)
        if not self._is_common or all(part == parts[0] for part in parts):
            return own
        keys = list(dict.fromkeys(key for part in parts for key in part))
        return sorted(keys) if all(type(key) is int for key in keys) else keys

    def _share(self, keys: Sequence[Any] | None) -> list[Any] | None:
        batches, rank = self._feed.key_batches(keys), self._processes.rank
        if batches and self._plan.needs_full_batches and (size := self._feed.batch_size):
            batches[-1] = list(islice(cycle(batches[-1]), size))
        if batches is None or not self._is_common:
            return batches
        return batches[self._workers.index(rank) :: len(self._workers)] if rank in self._workers else []

    def _batches(self, keys: Sequence[Any] | None, title: str) -> Iterator[_Batch]:
        share = self._share(keys)
        total = self._feed.limit if share is None else len(share)
        terminal = getattr(sys.stderr, "rich_proxied_file", sys.stderr)  # Rich's own bar cannot bear a second one.
        hidden = not self._shows_progress
        with tqdm(self._feed.batches(share), title, total, leave=False, file=terminal, disable=hidden) as progress:
            for number, raw in enumerate(progress):
                if raw is not None:  # A `collate_fn` may find nothing to keep.
                    digests, asked = Digests(raw), None if share is None else share[number]
                    yield _Batch(self._box.prepare(raw, self._plan.stage), digests, asked, number)

    def _keys(self, batch: _Batch, rows: int, arrived: int) -> Tensor:
        """A number for each row, which orders the bank: its position, wherever that can be told."""
        if batch.keys is None:
            return torch.arange(arrived, arrived + rows)
        coverage = self._feed.reader.coverage
        if coverage is not None and coverage.batch_size is None:
            return ((batch.keys if self._numbers is None else self._numbers[batch.keys]) << 32) + torch.arange(rows)
        try:
            keys = self._matcher.keys_of(batch.keys, batch.prepared, rows, batch.number)
        except UnmatchedRowsError:  # The labels come with the rows, so the bank is right without positions.
            keys, self._is_located = [batch.keys[row % len(batch.keys)] for row in range(rows)], False
        numbers = keys if self._numbers is None else [self._numbers[key] for key in keys]
        if self._plan.needs_full_batches:  # Rows that fill the last batch count once.
            numbers = [number if numbers.index(number) == row else -1 for row, number in enumerate(numbers)]
        return torch.tensor(numbers)

    def _labels(self, reader: LabelReader, batch: object, rows: int, classes: int) -> Tensor:
        labels = reader.read(batch, rows, classes)
        assert labels is not None
        return labels if self._use is None else self._use.applied(batch, labels)

    def _kept(self, keys: Sequence[Any] | None, most: int) -> Tensor | None:
        """The rows that ``max_per_class`` keeps, from their labels alone. None if the data cannot be read twice."""
        if isinstance(self._feed.reader.loader, Iterator):
            return None

        def read() -> list[Tensor]:
            reader, classes, found, arrived = LabelReader(self._getter, True), self._plan.probe.classes, [], 0
            for batch in self._batches(keys, "DuFP labels"):
                labels = self._labels(reader, batch.prepared, reader.count(batch.prepared), classes).cpu()
                require_classes(labels, classes)
                found.append(torch.stack([labels, self._keys(batch, len(labels), arrived)]))
                arrived += len(labels)
            return [torch.cat(found, 1)] if found else []

        with self._box.running(self._plan.stage):
            parts = self._processes.together(read)
        parts = [x for part in self._processes.gather(parts) for x in part] if self._is_common else parts
        if not parts:
            return None
        labels, found = torch.cat(parts, 1)
        return found[kept_rows(labels, found, most)]

    def _collect(
        self, collector: Collector, keys: Sequence[Any] | None, kept: Tensor | None, held_out: bool
    ) -> Collected:
        box, plan, collected = self._box, self._plan, Collected(collector)
        tap, reader, arrived = Tap(box.module, Request(), plan.wiring), LabelReader(self._getter, required=True), 0
        with box.running(plan.stage):
            for batch in self._batches(keys, "DuFP validation" if held_out else "DuFP bank"):
                collected.batches += 1
                inputs, whole = batch.prepared, trees.shallow_copy(batch.prepared)
                rows = reader.count(whole)
                row_keys, taken = self._keys(batch, rows, arrived), slice(None)
                labels = self._labels(reader, whole, rows, plan.probe.classes).clone()
                arrived += rows
                if kept is not None:
                    wanted = torch.isin(row_keys, kept).nonzero()[:, 0]
                    if len(wanted) == 0:
                        continue
                    if (part := trees.take_rows(inputs, wanted, rows)) is not None:
                        inputs, taken = part, wanted  # type: ignore[assignment]
                seen = box.run(plan.route, inputs, tap, inspect=is_spot(batch.number))
                seen.returned = seen.returned if plan.route.decides else None
                captured = tap.read(seen)
                reader.require_rows(len(row_keys[taken]), len(captured))
                collector.add(captured, labels[taken], row_keys[taken])
                collected.moments += Moments.of(seen.entry, seen.entry_module)
                digests = batch.digests.of(rows)[taken]
                collected.digests.append(digests if self._use is None else digests[labels[taken].cpu() >= 0])
            collector.seal()
        return collected


def _numbered(keys: Sequence[Any]) -> dict[Any, int]:
    return {key: number for number, key in enumerate(keys)}
