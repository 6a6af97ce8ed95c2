"""One labelled loader, made fit for a pass: all its rows, each once, and unmixed."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import islice
from typing import Any

from torch.utils.data import default_collate

from lightning_dufp.capture import collation
from lightning_dufp.capture.loaders import Collate
from lightning_dufp.errors import DuFPError
from lightning_dufp.trainer.checks import data
from lightning_dufp.trainer.checks.findings import Findings
from lightning_dufp.trainer.reference.sandbox import Sandbox

_TESTED_ITEMS, _GROUPED_ITEMS = 8, 48


class Feed:
    """
    Args:
        others: Loaders whose `collate_fn` may stand in for one that mixes or augments.
        limit: How many batches to read.
        is_ours: Whether the loader was given to us alone, so that we may use it up.
    """

    def __init__(
        self,
        box: Sandbox,
        loader: Iterable[Any],
        others: Sequence[object] = (),
        limit: int | None = None,
        is_ours: bool = False,
    ) -> None:
        self.reader, self.limit, self.findings = box.reader(loader, is_ours), limit, Findings()
        self._box, self._others = box, others

    @cached_property
    def collate(self) -> Collate | None:
        own, items = self.reader.collate, self.reader.items(_TESTED_ITEMS)
        if own is None or not items:
            return own
        with suppress(Exception):  # If the loader is broken, reading it will say so.
            if getattr(self.reader.loader, "batch_size", None) == 1:
                items = items[:1]
            if collation.is_plain(own, items):
                data.check_items(self.reader, own, self.findings)
                return own
            others = [self._box.copy(x) for other in self._others if (x := getattr(other, "collate_fn", None))]
            plain = collation.plain_collate(own, others, items)
            data.note_collation(plain is not None, collation.is_repeatable(own, items), self.findings)
            data.check_items(self.reader, plain or default_collate, self.findings)
            return plain or own
        return own

    @cached_property
    def batch_size(self) -> int | None:
        """The loader's own, unless only its sampler knows which rows go together, as with images of several sizes."""
        if (coverage := self.reader.coverage) is None or coverage.batch_size is None:
            return None
        is_grouped = getattr(self.reader.loader, "batch_size", None) is None
        if is_grouped and self.collate is not None and (items := self.reader.items(_GROUPED_ITEMS)):
            try:
                collation.collated(self.collate, items)
            except Exception:
                return 1
        return coverage.batch_size

    def sample(self, rows: int) -> object:
        if (batch := self.reader.sample(rows, self.collate)) is None:
            raise DuFPError("The labelled data gave no batch. Give a loader that is not empty, and can be read again.")
        return batch

    def key_batches(self, keys: Sequence[Any] | None = None) -> list[Any] | None:
        """The keys of each batch, or None for a stream."""
        if (coverage := self.reader.coverage) is None:
            return None
        keys, size = coverage.keys if keys is None else keys, self.batch_size
        batches = list(keys) if size is None else [list(keys[at : at + size]) for at in range(0, len(keys), size)]
        return batches[: self.limit]

    def batches(self, keys: list[Any] | None) -> Iterator[object]:
        return islice(self.reader.batches(keys, self.collate), self.limit) if keys != [] else iter(())
