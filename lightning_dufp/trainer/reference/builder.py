"""Builds a bank and its validation data for the weights in a sandbox. Every process calls the same methods."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import astuple
from functools import cached_property, partial

import torch
from pytorch_lightning import Trainer

from lightning_dufp import compat
from lightning_dufp.bank.core import Bank, HeldOut, Origin
from lightning_dufp.capture import trees
from lightning_dufp.capture.moments import Moments
from lightning_dufp.capture.wiring import Request
from lightning_dufp.errors import log
from lightning_dufp.trainer.checks import data
from lightning_dufp.trainer.checks.findings import Findings, Topic
from lightning_dufp.trainer.checks.label_use import LabelUse, try_training_step
from lightning_dufp.trainer.checks.rows import RowMatcher
from lightning_dufp.trainer.distributed.banks import Gathered
from lightning_dufp.trainer.distributed.processes import Processes
from lightning_dufp.trainer.messages import only_warning
from lightning_dufp.trainer.reference.epoch_capture import EpochCapture
from lightning_dufp.trainer.reference.eval_pass import Collected, EvalPass
from lightning_dufp.trainer.reference.feed import Feed
from lightning_dufp.trainer.reference.plan import Hints, Plan, draw_samples, make_plan
from lightning_dufp.trainer.reference.sandbox import Sandbox, Stage
from lightning_dufp.trainer.reference.saved import name_for
from lightning_dufp.trainer.reference.sources import Loader, NoDataError, Sources
from lightning_dufp.trainer.reference.trials import Sample, Success, request_for
from lightning_dufp.trainer.settings import Reference


class Builder:
    """``workers`` are the processes whose model has the right weights. The first of them makes the decisions."""

    def __init__(
        self,
        trainer: Trainer,
        box: Sandbox,
        sources: Sources,
        workers: Sequence[int] | None = None,
        for_bank: bool = True,
    ) -> None:
        self._trainer, self._box, self._sources, self._settings = trainer, box, sources, box.settings
        self._processes = Processes(trainer)
        self._workers = list(range(self._processes.size)) if workers is None else workers
        self._trial_batches = compat.trial_batches(trainer) or None
        self._for_bank, self._uses_all_labels = for_bank and bool(box.settings.bank_rankers), True
        self.findings = Findings()

    @cached_property
    def loader(self) -> Loader:
        """That of the bank; where none is built, the validation loader."""
        loader = self._sources.reference(self.findings) if self._for_bank else self._sources.validation()
        if loader is None:
            raise NoDataError("No validation data is at hand.")
        return loader

    @cached_property
    def feed(self) -> Feed:
        if not self._for_bank:
            return self._validation_feed(self.loader)
        training, others = self._sources.training, list(self._sources.pools)
        others = [*others, *(training.validation if training else ())]
        limit = training.stream_batches if training and self._is_training_data else None
        limit = min(filter(None, (limit, self._trial_batches)), default=None)
        return Feed(self._box, self.loader, others, limit, is_ours=self._settings.source is Reference.LOADER)

    @property
    def _is_training_data(self) -> bool:
        return self._settings.source in (Reference.TRAIN, Reference.TRAIN_EPOCH)

    def _validation_feed(self, loader: Loader) -> Feed:
        limit = self._trainer.limit_val_batches
        return Feed(self._box, loader, limit=self._trial_batches or (limit if isinstance(limit, int) else None))

    def samples(
        self, stages: Sequence[Stage], capture: EpochCapture | None = None, whole: bool = False
    ) -> list[Sample]:
        """Local. Data that cannot be read again is stood for by a few rows of its captured epoch."""
        try:
            return draw_samples(self._box, self.feed, stages, whole)
        except Exception:
            if capture is None or capture.witness is None or capture.error is not None:
                raise
            batch = trees.to_device(capture.witness.batch, self._box.device)
            return [Sample(Stage.VALIDATE, batch, batch, self._settings.labels)]

    def plan(self, request: Request, hints: Callable[[], Hints], capture: EpochCapture | None = None) -> Plan:
        def work() -> Plan:
            given = hints()
            return make_plan(self._box, partial(self.samples, given.stages, capture), self.feed, request, given)

        self._processes.together(lambda: self.feed)  # The user's `setup` may hold collectives.
        return self._processes.decide(work, self._workers[0])

    def bank(self, plan: Plan, fingerprint: str, capture: EpochCapture | None = None) -> Bank:
        settings, findings, training = self._settings, Findings(), self._sources.training
        use = self._label_use(plan, findings)
        collected = None if use is not None else self._captured(capture, plan)
        if collected is None:
            if settings.source in (Reference.TRAIN_EPOCH, Reference.VALIDATION):
                log.info("No whole epoch was captured with these weights, so DuFP makes one pass over the data.")
            collected = EvalPass(self._trainer, self._box, self.feed, plan, self._workers, use).run(held_out=False)
            was_whole = training is not None and self._is_training_data and self.feed.limit is None
            data.check_pass(
                self.feed.reader, collected.batches, training.epoch_batches if training and was_whole else 0, findings
            )
            findings.update(self.feed.findings)
        else:
            in_place = all(self._processes.gather(collected.collector.located))
            collected.collector.located = in_place and self._processes.decide(lambda: self._keeps_rows(plan))
        gathered = Gathered(collected.collector, self._processes)
        skill = data.check_labels(
            gathered.labels, gathered.predictions, gathered.classes, settings.head is not None, findings
        )
        bank = gathered.bank()
        if not collected.collector.located:
            bank.positions = torch.full_like(bank.positions, -1)
        wiring, chose = plan.wiring, settings.request.earlier != ()
        bank.origin = Origin(
            fingerprint, wiring.feature, tuple(wiring.earlier), chose, settings.source.value, gathered.classes
        )
        for part in (self.findings, plan.findings):
            findings.update(part)
        source = (
            "the loader in `reference=`" if settings.source is Reference.LOADER else f"the {settings.source.value} data"
        )
        findings.passed(Topic.DATA, f"The bank holds {len(bank):,} labelled inputs from {source.replace('_', ' ')}.")
        digests = [
            x for part in self._processes.gather(collected.digests and [torch.cat(collected.digests)]) for x in part
        ]
        probe_notes, bank.probe = plan.probe.to_stored()
        bank.probe |= {"digests": torch.cat(digests).unique()} if digests else {}
        if training is not None and self._is_training_data:
            data.check_reloads(training.marks, bank.probe.get("digests"), findings)
        bank.notes = {
            "name": name_for(bank),
            "probe": probe_notes,
            "findings": findings.to_json(),
            "moments": astuple(sum(self._processes.gather(collected.moments), Moments())),
            "span": max(int(bank.labels.max()) + 1, 2),
            "skill": skill,
            "start_hooks": bool(self._box.hooked_stages),
            "is_trial": self._trial_batches is not None,
        }
        self._uses_all_labels = use is None or use.labels is not None
        return bank

    def _keeps_rows(self, plan: Plan) -> bool:
        with suppress(Exception):
            return not RowMatcher(self._box, self.feed.reader, self.feed.reader.collate, plan.stage).reorders
        return False

    def _label_use(self, plan: Plan, findings: Findings) -> LabelUse | None:
        training = self._sources.training
        if self._is_training_data and training is not None and training.train:
            findings.update(training.findings)
            return training.label_use
        if self._settings.source is Reference.VALIDATION:
            return None

        def work() -> tuple[LabelUse | None, Findings]:
            found = Findings()
            return try_training_step(self._box, self.feed, plan.getter(self._settings.labels), found), found

        use, found = self._processes.decide(work, self._workers[0])
        findings.update(found)
        return use

    def _captured(self, capture: EpochCapture | None, plan: Plan) -> Collected | None:
        """Captured rows count only if every process shows that they are of these weights."""
        fits = capture is not None and capture.fits(self._box, plan)
        return capture.collected if all(self._processes.gather(fits)) and capture is not None else None

    def held_out(self, plan: Plan, capture: EpochCapture | None = None) -> HeldOut | None:
        """The validation data as ``plan`` runs the model."""

        def hints() -> Hints:
            def accepts(success: Success) -> bool:
                return success.trial.seen.signature == plan.probe.signature

            return Hints(lambda sample: [plan.route], plan.probe.moments, plan.wiring, accepts)

        return self.validate(request_for(plan.wiring), hints, lambda: self._captured(capture, plan))

    def validate(
        self, request: Request, hints: Callable[[], Hints], captured: Callable[[], Collected | None] = lambda: None
    ) -> HeldOut | None:
        """Validation data only adds figures, so trouble with it is no reason to stop."""
        processes = self._processes
        is_bank = self._for_bank and self._settings.source is Reference.VALIDATION
        if is_bank or self._trainer.limit_val_batches == 0 or not self._uses_all_labels:
            return None
        with only_warning("use the validation data, so it leaves out the validation figures and fault probabilities"):
            loader = processes.together(self._sources.validation)
            if not all(processes.gather(loader is not None)) or loader is None:
                return None
            feed = self._validation_feed(loader)
            if self._for_bank and processes.decide(lambda: self._is_reference(feed)):
                return None
            if (collected := captured()) is None:

                def work() -> Plan:
                    draw = partial(draw_samples, self._box, feed, [*self._box.hooked_stages, Stage.VALIDATE])
                    return make_plan(self._box, draw, None, request, hints())

                plan = processes.decide(work, self._workers[0])
                collected = EvalPass(self._trainer, self._box, feed, plan, self._workers).run(held_out=True)
            return Gathered(collected.collector, processes).held_out()
        return None

    def is_in(self, bank: Bank) -> bool:
        """Whether most of a few rows of the data are in ``bank``."""

        def work() -> bool:
            digests = torch.tensor(self.feed.reader.mark[1])
            return "digests" in bank.probe and bool(torch.isin(digests, bank.probe["digests"]).float().mean() > 0.5)

        return self._processes.decide(work)

    def _is_reference(self, feed: Feed) -> bool:
        with suppress(Exception):
            if feed.reader.coverage is not None:
                return feed.reader.mark == self.feed.reader.mark
            return getattr(self._sources.validation(), "dataset", feed) is getattr(self.loader, "dataset", None)
        return False
