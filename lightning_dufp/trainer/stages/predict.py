"""``trainer.predict`` and ``trainer.test``, from their batches to their rankings."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

from pytorch_lightning import Trainer

from lightning_dufp import compat
from lightning_dufp.capture import trees
from lightning_dufp.capture.digests import Digests
from lightning_dufp.capture.moments import Moments
from lightning_dufp.capture.tap import Tap, check_request
from lightning_dufp.errors import DuFPError
from lightning_dufp.trainer.checks import data, rows, weights
from lightning_dufp.trainer.checks.findings import Findings
from lightning_dufp.trainer.checks.logits import LogitsCheck
from lightning_dufp.trainer.checks.rows import RowMatcher
from lightning_dufp.trainer.messages import describe, warn_safely
from lightning_dufp.trainer.outputs import Predicted
from lightning_dufp.trainer.pool.outcome import Outcome, conclude, id_lists, true_labels
from lightning_dufp.trainer.pool.positions import Locator
from lightning_dufp.trainer.pool.scorer import PoolScorer, PoolShare, is_id_list
from lightning_dufp.trainer.reference import start_hooks
from lightning_dufp.trainer.reference.choice import wiring_of
from lightning_dufp.trainer.reference.sandbox import Sandbox, Stage
from lightning_dufp.trainer.reference.sources import Loader, as_loaders
from lightning_dufp.trainer.stages.base import Run
from lightning_dufp.trainer.stages.pool_bank import PoolBank, Settled
from lightning_dufp.trainer.state import State
from lightning_dufp.trainer.steps import Observed, Step, is_spot, watch


@dataclass(eq=False)
class _Stream:
    """One of the run's dataloaders."""

    loader: Loader
    locator: Locator
    scorer: PoolScorer
    tap: Tap
    matcher: RowMatcher | None = None
    moments: Moments = field(default_factory=Moments)
    findings: Findings = field(default_factory=Findings)


class PoolRun(Run):
    """``predict`` stops where its ranking could be wrong. ``test`` only warns, so the user's figures still come out."""

    def __init__(self, trainer: Trainer, state: State, name: str, predicting: bool) -> None:
        super().__init__(trainer, state, name)
        self._predicting = predicting
        self._step_name, self._stage = ("predict_step", Stage.PREDICT) if predicting else ("test_step", Stage.TEST)
        self._streams: list[_Stream] = []
        self._bank: PoolBank | None = None
        self._settled: Settled | None = None
        self._box: Sandbox | None = None
        self._digests: Digests | None = None
        self._transferred: object = None  # The first batch, before the hooks at its start.
        self._signature: str | None = None
        self._error: Exception | None = None
        self._has_met = self._has_ended = False
        if predicting:
            state.results = []  # If this run fails, the last pool's ranking must not pass for its own.
            self.send()

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if self._predicting:
                raise
            self._error = error

    def start_epoch(self) -> None:
        """Not at the start of the loop: the module's own hook there may still load or swap weights."""
        settings, predicting = self.settings, self._predicting
        with self._guarded():
            loaders = as_loaders(compat.pool_loaders(self.trainer, predicting))
            check_request(self.trainer.lightning_module, settings.request)
            self._id_lists = id_lists(settings.ids if predicting else None, loaders)
            has_ids = settings.ids is not None and not is_id_list(settings.ids)
            locators = [Locator(loader, predicting, has_ids, self.processes) for loader in loaders]
            self._bank = bank = PoolBank(self, loaders, self._step_name, self._stage)
            self._streams = [
                _Stream(loader, locator, PoolScorer(settings, predicting, self._ready_rankers), bank.new_tap())
                for loader, locator in zip(loaders, locators, strict=True)
            ]
            self.after_batch(-1)
            if start_hooks.owners(self.trainer, self._stage.start_hook):
                self.intercept(self.trainer.strategy, "batch_to_device", self._note_transferred_batch)

    def _note_transferred_batch(self, transfer: Step, *args: object) -> object:
        self._transferred = trees.clone(batch := transfer(*args))
        return batch

    def after_batch(self, batch_idx: int) -> None:
        if self._streams and self._error is None:
            self.intercept(self.trainer.precision_plugin, "convert_input", self._note_raw_batch)

    def _note_raw_batch(self, convert: Step, batch: object) -> object:
        with self.working(speaks=False):
            self._digests = Digests(batch)
        return convert(batch)

    def before_batch(self, batch_idx: int, loader_idx: int) -> None:
        if self._streams and self._error is None:
            self.intercept(self.trainer.strategy, self._step_name, partial(self._step, batch_idx, loader_idx))

    def _step(self, batch_idx: int, loader_idx: int, step: Step, *args: object) -> object:
        stream = self._streams[loader_idx]
        is_first = stream.tap.wiring is None
        counts = self.trainer.num_predict_batches if self._predicting else self.trainer.num_test_batches
        closely = is_first or is_spot(batch_idx) or batch_idx + 1 == counts[loader_idx]
        observed = watch(self.trainer, stream.tap, step, args, closely)
        returned = observed.seen.returned
        if not self._predicting:
            observed.seen.returned = None
        with self.working(speaks=is_first), self._guarded():
            was_skipped = not observed.seen.calls and (args[0] is None or (returned is None and not is_first))
            if was_skipped:
                stream.locator.keys(batch_idx, None, 0, partial(self._matcher, loader_idx))
            else:
                self._score(stream, observed, batch_idx, loader_idx)
        return returned

    def _score(self, stream: _Stream, observed: Observed, batch_idx: int, loader_idx: int) -> None:
        seen = observed.seen
        if stream.tap.wiring is None:
            self._wire(stream, observed)
        captured = stream.tap.read(seen)
        if stream.scorer.check is None:
            assert stream.tap.wiring is not None
            _require_names(self.settings.class_names, captured.width)
            stream.scorer.check = LogitsCheck(self.settings.request, stream.tap.wiring, captured)
        if seen.signature is not None:
            stream.moments += Moments.of(seen.entry, seen.entry_module)
            if (self._signature or seen.signature) != seen.signature:
                weights.note_change(stream.findings)
            self._signature = self._signature or seen.signature
        keys = stream.locator.keys(batch_idx, observed.batch, len(captured), partial(self._matcher, loader_idx))
        digests, self._digests = self._digests or Digests(observed.batch), None
        stream.scorer.add(captured, observed.batch, keys, digests.of(len(captured)))

    def _wire(self, stream: _Stream, observed: Observed) -> None:
        is_leading = not self._has_met
        if is_leading:
            self._meet(stream.tap, observed)
        settled, tap = self._settled, stream.tap
        assert settled is not None
        wiring = settled.wiring
        if not is_leading:
            assert self._box is not None
            with self._box.running(self._stage):
                own = wiring_of(self._box, tap, observed, self._step_name, settled.span)
            if own.feature != wiring.feature:
                raise DuFPError(
                    f"The feature is {wiring.feature} for one loader and {own.feature} for another, and a bank holds "
                    "only one. Predict them in separate calls."
                )
            wiring = replace(own, earlier=wiring.earlier, view=wiring.view)
        tap.wiring = wiring

    def _meet(self, tap: Tap, observed: Observed | None) -> None:
        """The processes meet once, each after its first step, or at the end if it has none."""
        self._has_met = True
        workers = [rank for rank, has in enumerate(self.processes.gather(observed is not None)) if has]
        if not workers or self._bank is None:
            return
        box = self._box = self.processes.together(lambda: Sandbox(self.trainer, self.settings))
        with box.running(self._stage):
            settled = self._bank.settle(box, tap, observed, workers, self._transferred)
        self._transferred = None
        self.announce(settled.wiring)
        self.say(settled.findings)
        self.use(settled.bank, settled.path, settled.held_out, settled.is_new)
        self._settled = settled

    def _matcher(self, loader_idx: int) -> RowMatcher:
        stream, box = self._streams[loader_idx], self._box
        assert box is not None
        if stream.matcher is None:
            reader = box.reader(stream.loader)
            stream.matcher = RowMatcher(box, reader, reader.collate, self._stage, loader_idx)
        return stream.matcher

    def _ready_rankers(self) -> None:
        """Another Trainer may have used the same rankers meanwhile."""
        if (settled := self._settled) is not None:
            self.use(settled.bank, settled.path, settled.held_out, is_new=False)

    def end(self) -> None:
        self.withdraw()
        self._has_ended = True
        with self._guarded():
            if self._streams:
                self._finish()
        if self._error is not None:
            warn_safely(f"DuFP could not measure the test set. {describe(self._error)}")

    def _finish(self) -> None:
        if not self._has_met:
            self._meet(self._streams[0].tap, None)
        shares = self.processes.together(self._shares)
        self._ready_rankers()
        outcomes = [
            self._outcome(stream, shares.pop(0), ids) for stream, ids in zip(self._streams, self._id_lists, strict=True)
        ]
        if not self._predicting:
            self.publish(outcomes, "test")
            return
        self.state.results = [outcome.rankings for outcome in outcomes]
        bank = None if self._settled is None else self._settled.bank
        reference_data = self.state.datasets.get(bank.notes.get("name", "")) if bank else None
        self.publish(outcomes, "predict", Predicted(self.folders, reference_data, self.started, self.seconds))

    def _shares(self) -> list[PoolShare]:
        if self._error is not None:
            raise self._error
        shares = [stream.scorer.share() for stream in self._streams]
        for stream in self._streams:
            if stream.scorer.check is not None:
                stream.scorer.check.conclude(stream.findings)
            if stream.matcher is not None and stream.matcher.has_repaired:
                rows.note_matched(stream.findings)
            if self._settled is not None:
                stream.findings.update(self._settled.findings)
        return shares

    def _outcome(self, stream: _Stream, share: PoolShare, ids: list[object] | None) -> Outcome:
        pool, findings, check = stream.locator.merge(share), Findings(), stream.scorer.check
        parts = self.processes.gather(
            (stream.findings, stream.moments, stream.locator.left_out, check and check.has_overruled)
        )
        for part in parts:
            findings.update(part[0])
        if left_out := sum(part[2] for part in parts):
            rows.note_unranked(left_out, findings)
        bank = None if self._settled is None else self._settled.bank
        if bank is not None and pool.rows:
            moments = Moments(*bank.notes.get("moments", ())), sum((part[1] for part in parts), Moments())
            data.check_pool(*moments, bank.probe.get("digests"), pool.rows["digests"], findings)
        self.say(findings)
        outcome = conclude(
            self.settings, pool, ids, findings.outcome(), left_out > 0, not any(part[3] for part in parts)
        )
        outcome.labels = true_labels(
            pool, outcome.main, self._predicting, bank.notes.get("skill", 0.0) if bank else 0.0
        )
        return outcome

    def catch_up(self) -> None:
        if not self._has_ended and as_loaders(compat.pool_loaders(self.trainer, self._predicting)):
            self.start_epoch()
            self.end()


def _require_names(names: object, classes: int) -> None:
    if isinstance(names, list) and len(names) != classes:
        raise DuFPError(
            f"`class_names` has {len(names)} names, but the model has {classes} classes. Give one for each."
        )
