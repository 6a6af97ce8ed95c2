"""Rows: a row's features, logits, label and position are those of one input, whatever else is in its batch."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.utils.data import Subset, default_collate

from lightning_dufp.capture import collation, trees
from lightning_dufp.capture.discovery import with_earlier
from lightning_dufp.capture.extraction import extract
from lightning_dufp.capture.loaders import Collate, Reader
from lightning_dufp.capture.matching import cost_tables, is_exact, match_rows
from lightning_dufp.capture.randomness import seeded
from lightning_dufp.capture.wiring import Captured, Request
from lightning_dufp.errors import DuFPError
from lightning_dufp.trainer.checks import agreement
from lightning_dufp.trainer.checks.findings import Findings, Topic
from lightning_dufp.trainer.reference.sandbox import Sandbox, Stage
from lightning_dufp.trainer.reference.trials import TRIAL_ROWS, Success, Trial, run_trial
from lightning_dufp.trainer.steps import is_spot

if TYPE_CHECKING:
    from lightning_dufp.trainer.reference.feed import Feed
    from lightning_dufp.trainer.reference.mirror import Mirror

_TESTED_ITEMS = 24


class UnmatchedRowsError(DuFPError):
    """A batch's rows cannot be traced to the data set."""


class RowMatcher:
    """Traces rows to the data set by their content, where a `collate_fn` or a batch hook reorders or drops them."""

    def __init__(
        self, box: Sandbox, reader: Reader, collate: Collate | None, stage: Stage, loader_idx: int = 0
    ) -> None:
        self._box, self._reader, self._collate, self._stage, self._loader_idx = box, reader, collate, stage, loader_idx
        self.has_repaired = False
        dataset = getattr(reader.loader, "dataset", None)
        while type(dataset) is Subset:
            dataset = dataset.dataset
        self._is_plain = collate is default_collate and not box.has_batch_hooks and not hasattr(dataset, "__getitems__")

    def _batch(self, items: Sequence[Any]) -> object:
        assert self._collate is not None
        batch = collation.collated(self._collate, items)
        with seeded():
            return self._box.prepare(batch, self._stage, self._loader_idx)

    def _single(self, key: Any) -> object:
        with suppress(Exception), seeded():
            batch = self._batch(self._reader.fetch([key]))
            return batch if trees.likely_rows(batch) else None
        return None

    @cached_property
    def reorders(self) -> bool:
        """Tried on rows from all over the data, in two orders."""
        if self._is_plain or self._collate is None:
            return False
        with suppress(Exception), seeded():
            singles = {key: x for key in self._reader.spread(_TESTED_ITEMS) if (x := self._single(key)) is not None}
            for keys in (list(singles), list(singles)[::-1]):
                found = match_rows(self._batch(self._reader.fetch(keys)), [singles[key] for key in keys], len(keys))
                if found is None:
                    return self._ignores_order(keys)
                if found != sorted(found):
                    return True
        return False

    def _ignores_order(self, keys: Sequence[Any]) -> bool:
        """Of a batch that cannot be taken apart: whatever sorts gives the same for two items in either order."""
        items = self._reader.fetch(keys)
        return any(
            trees.equal(self._batch([a, b]), self._batch([b, a]))
            and not trees.equal(self._batch([a]), self._batch([b]))
            for a, b in zip(items[::2], items[1::2], strict=False)
        )

    def keys_of(self, keys: list[Any], batch: object, rows: int, batch_idx: int) -> list[Any]:
        """The key of each of the batch's rows, given the ``keys`` that it was made from."""
        is_checked = not self._is_plain and self._collate is not None and is_spot(batch_idx)
        if rows == len(keys) and not self.reorders and (not is_checked or self._ends_fit(keys, batch, rows)):
            return keys
        found = self._trace(keys, batch, rows) if rows <= len(keys) and self._collate is not None else None
        if found is None and rows == len(keys) and not self.reorders:
            return keys
        if found is None:
            raise UnmatchedRowsError(
                f"A batch of {len(keys)} inputs gave {rows} rows, and DuFP cannot tell which input each row is. "
                "Give the pool a `collate_fn` that keeps one row for each input, in the order given, and leave out "
                "unwanted inputs with a `Subset`."
            )
        if found != sorted(found) and not self.reorders:
            if batch_idx > 2:
                raise UnmatchedRowsError(
                    "The `collate_fn` reorders some batches and not others, so earlier rows may be misplaced. "
                    "Give the pool a `collate_fn` that keeps the order."
                )
            self.reorders = True
        self.has_repaired |= found != list(range(len(keys)))
        return [keys[number] for number in found]

    def _ends_fit(self, keys: list[Any], batch: object, rows: int) -> bool:
        """Whether the first and the last item are found nowhere but in their own rows."""
        singles = [self._single(key) for key in (keys[0], keys[-1])]
        for costs, telling in cost_tables(batch, singles, rows) if all(x is not None for x in singles) else ():
            if telling and is_exact(costs.T) and not is_exact(torch.stack([costs[0, :1], costs[-1, 1:]])):
                return False
        return True

    def _trace(self, keys: list[Any], batch: object, rows: int) -> list[int] | None:
        singles = {number: x for number, key in enumerate(keys) if (x := self._single(key)) is not None}
        numbers, found = list(singles), match_rows(batch, list(singles.values()), rows)
        if found is not None:
            return [numbers[row] for row in found]
        return numbers if len(numbers) == rows and not self.reorders else None


def _judge_subset(found: Tensor, whole: Tensor, rows: Tensor, allowed: float) -> float:
    """How much the rows' features changed in another batch. Refuses a model that hands them back in another order."""
    found, whole = found.cpu(), whole.cpu()
    if (change := agreement.error(found, whole[rows])) > allowed and found.shape[1:] == whole.shape[1:]:
        nearest = torch.cdist(found.double().nan_to_num(), whole.double().nan_to_num()).argmin(1)
        if agreement.error(found, whole[nearest]) <= min(allowed, change / 10):
            raise DuFPError(
                "The model reorders or drops the rows of a batch, so its results cannot be matched to the inputs. "
                "Return one row of logits for each input, in the order of the batch."
            )
    return change


def _note_change(change: float, allowed: float, findings: Findings) -> None:
    if change > max(allowed, agreement.ROUNDING):
        findings.unverified(
            Topic.ROWS,
            f"An input's features change by up to {change:.0%} with the other inputs in its batch or with its padding, "
            "so the ranking depends on how the data is batched. Mask the padding, and use no batch statistics.",
        )


def check_pool_step(mirror: "Mirror | None", captured: Captured, box: Sandbox, findings: Findings) -> None:
    if mirror is None or mirror.subset is None or mirror.rows is None:
        findings.passed(Topic.ROWS, "Each batch gave one row for each of its inputs.")
        return
    whole = captured.layers[0] if captured.views is None or mirror.view is None else captured.views[mirror.view]
    allowed = agreement.tolerance(box.device, whole, *captured.outputs)
    _note_change(_judge_subset(mirror.subset.captured.layers[0], whole, mirror.rows, allowed), allowed, findings)
    findings.passed(Topic.ROWS, "Inputs that were run again, in another order and batch, gave the same features.")


def check_labelled(box: Sandbox, success: Success, feed: "Feed | None", request: Request, findings: Findings) -> Trial:
    """Run some rows again in other batches. Return the trial, with earlier layers that stood the test."""
    trial, unfit = success.trial, set[str]()
    whole, count = trial.captured.layers[0], len(trial.captured)
    allowed = agreement.tolerance(box.device, whole, *trial.captured.outputs)
    request = replace(request, axes=trial.seen.axes)
    for batch, rows in [] if trial.was_random else _other_batches(box, success, feed):
        try:
            other = run_trial(box, trial.route, batch, request, trial.wiring)
        except Exception:  # Some models take only sorted or full batches.
            continue
        change = _judge_subset(other.captured.layers[0], whole, rows, allowed)
        _note_change(change, allowed, findings)
        for name, calls in trial.seen.calls.items():
            ours, theirs = calls[0].pooled, next((call.pooled for call in other.seen.ran(name)), None)
            if ours is None or len(ours) != count:
                continue
            if theirs is None or agreement.error(theirs, ours.cpu()[rows]) > max(10 * allowed, 2 * change):
                unfit.add(name)
    if named := sorted(unfit.intersection(request.earlier or ())):
        findings.unverified(
            Topic.ROWS,
            f"The layers {named} give an input other values in another batch, perhaps because of padding. "
            "Name other ones in `layer=`, or leave the choice to DuFP.",
        )
    wiring = with_earlier(trial.wiring, trial.seen, request.earlier, unfit)
    return replace(trial, wiring=wiring, captured=extract(trial.seen, wiring, box.modules))


def _other_batches(box: Sandbox, success: Success, feed: "Feed | None") -> list[tuple[object, Tensor]]:
    """Two rows in reverse, and the input with the most padding by itself."""
    batch, count, batches = success.trial.batch, len(success.trial.captured), []
    if (
        count > 1
        and (
            part := trees.take_rows(batch, rows := torch.tensor([count - 1, count // 2, 0]).unique_consecutive(), count)
        )
        is not None
    ):
        batches.append((part, rows))
    if feed is None or feed.collate is None or feed.collate is default_collate:
        return batches
    with suppress(Exception):
        keys, stage = feed.reader.spread(TRIAL_ROWS), success.sample.stage
        singles = [box.prepare(collation.collated(feed.collate, feed.reader.fetch([key])), stage) for key in keys]
        sizes = [sum(x.numel() for x in trees.tensors(single).values()) for single in singles]
        if min(sizes) < max(sizes) and (found := match_rows(batch, singles, count)) is not None:
            row = min(range(count), key=lambda row: sizes[found[row]])
            batches.append((singles[found[row]], torch.tensor([row])))
    return batches


def note_matched(findings: Findings) -> None:
    findings.repaired(
        Topic.ROWS, "Batches came reordered or with rows left out, so each row was traced by its content."
    )


def note_unranked(count: int, findings: Findings) -> None:
    findings.unverified(Topic.ROWS, f"{count:,} inputs of the pool never reached the model, so they are not ranked.")
