"""Gets a run of ``predict`` or ``test`` its bank. Every process calls the same methods."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

from lightning_dufp.bank.core import Bank, HeldOut
from lightning_dufp.capture.earlier import Axes
from lightning_dufp.capture.fingerprint import fingerprint, signature
from lightning_dufp.capture.tap import Tap
from lightning_dufp.capture.wiring import Request, Wiring
from lightning_dufp.errors import log
from lightning_dufp.files import Place
from lightning_dufp.trainer.checks import data, weights
from lightning_dufp.trainer.checks.findings import Findings, Topic
from lightning_dufp.trainer.checks.weights import Fit
from lightning_dufp.trainer.distributed.banks import share_bank
from lightning_dufp.trainer.reference import start_hooks
from lightning_dufp.trainer.reference.builder import Builder
from lightning_dufp.trainer.reference.choice import FirstStep, Verdicts, no_bank
from lightning_dufp.trainer.reference.plan import Hints
from lightning_dufp.trainer.reference.sandbox import Sandbox, Stage
from lightning_dufp.trainer.reference.saved import Summary
from lightning_dufp.trainer.reference.sources import Loader, NoDataError, Sources, may_have_data
from lightning_dufp.trainer.stages.base import Run
from lightning_dufp.trainer.steps import Observed


@dataclass(eq=False)
class Settled:
    wiring: Wiring
    span: int
    bank: Bank | None = None
    path: Place | None = None
    held_out: HeldOut | None = None
    is_new: bool = False  # Whether the validation data was run just now.
    findings: Findings = field(default_factory=Findings)


class PoolBank:
    """Made when the loop begins, which is the last moment at which a refusal costs nothing."""

    def __init__(self, run: Run, pools: Sequence[Loader], step: str, stage: Stage) -> None:
        self._run, self._pools, self._step, self._stage = run, pools, step, stage
        self._trainer, self._settings, self._processes = run.trainer, run.settings, run.processes
        self._training, self._is_known = run.state.history.find(run.trainer)
        self._has_data = may_have_data(run.trainer, run.settings, self._training)
        self._banks: list[Bank] = []  # On process 0.
        self._loaded, self._summaries, self._reasons = self._processes.decide(self._search)

    def _search(self) -> tuple[tuple[str, str], list[Summary], list[str]]:
        module, run = self._trainer.lightning_module, self._run
        loaded = signature(module), fingerprint(module)
        if not self._settings.bank_rankers:
            return loaded, [], []
        search = run.search(loaded[1], loaded[0], self._has_data)
        owner = run.data_owner() if self._has_data else None
        found = [
            pair
            for pair in search.found
            if owner is None or run.state.asked.get(pair[1].notes.get("name", ""), owner) == owner
        ]
        if not self._has_data and not any(search.is_of_these_weights(x.origin, x.notes) for _, x in found):
            box = Sandbox(self._trainer, self._settings)
            with box.running():
                if all(weights.rules_out(box, about.origin, about.probe) for _, about in found):
                    reasons = [f"{about} was built with other weights" for _, about in found] + search.reasons
                    raise no_bank(next(iter(reasons), "none has been built or named"), self._settings.source.value)
        self._banks = [bank for bank, _ in found]
        return loaded, [about for _, about in found], search.reasons

    def new_tap(self) -> Tap:
        """For a loader's first step. The likeliest bank tells which parts can stay compiled."""
        probe = next((about.probe for about in self._summaries if about.probe is not None), None)
        request = replace(self._settings.request, axes=probe.axes if probe else {})
        return Tap(self._trainer.lightning_module, request, expected=probe.watched if probe else ())

    def settle(
        self, box: Sandbox, tap: Tap, observed: Observed | None, workers: Sequence[int], transferred: object
    ) -> Settled:
        """``observed`` is this process's first step, and ``workers`` are the processes that had one.

        ``transferred`` is that step's batch as it came to the device, where a hook might have changed it since.
        """
        processes, leader = self._processes, workers[0]
        is_hooked = self._follow_start_hooks(box, observed, transferred, leader)
        sources = Sources(self._trainer, box, self._training, self._is_known, self._pools)
        builder = Builder(self._trainer, box, sources, workers)
        span = self._span(builder, leader)

        def examine() -> Verdicts:
            assert observed is not None
            self._first = FirstStep(box, tap, observed, self._step, span, self._loaded)
            return self._first.verdicts(self._summaries)

        verdicts = processes.decide(examine, leader)
        settled = Settled(verdicts.wiring, span, findings=verdicts.findings)
        if self._settings.bank_rankers:
            for about, ruling in zip(self._summaries, verdicts.rulings, strict=False):
                if box.hooked_stages and self._has_data and not about.notes.get("start_hooks"):
                    ruling.fit, ruling.detail = Fit.NONE, f"was built without `{self._stage.start_hook}`"
            self._find_or_build(builder, verdicts, settled, leader)
            if is_hooked and settled.bank is not None:
                data.note_start_hooks(
                    self._stage.start_hook, settled.bank.notes.get("start_hooks", False), settled.findings
                )
        else:
            self._validate_alone(builder, verdicts, settled)
        return settled

    def _follow_start_hooks(self, box: Sandbox, observed: Observed | None, transferred: object, leader: int) -> bool:
        """Whether hooks change the pool's batches. Those that can be run again then prepare labelled batches too."""
        owners = start_hooks.owners(self._trainer, self._stage.start_hook)
        if not owners or self._settings.forward is not None:
            return False

        def find() -> list[int] | None:
            if observed is None or not start_hooks.differs(transferred, observed.batch):
                return []
            return start_hooks.explaining(box.start_hooks(owners, self._stage), transferred, observed.batch)

        if places := self._processes.decide(find, leader):
            box.use_start_hooks([owners[place] for place in places], self._stage)
        return places != []

    def _span(self, builder: Builder, leader: int) -> int:
        if self._settings.class_names is not None and not self._summaries:
            return len(self._settings.class_names)
        if self._summaries:
            return self._summaries[0].span
        try:
            self._processes.together(lambda: builder.feed)
            return self._processes.decide(lambda: builder.samples([Stage.VALIDATE])[0].span, leader)
        except Exception as error:
            if self._settings.bank_rankers and isinstance(error, NoDataError):
                raise no_bank(self._reason([]), self._settings.source.value, error) from error
            return 0

    def _reason(self, rulings: Sequence[weights.Ruling]) -> str:
        ruled = [f"{about} {x.detail}" for about, x in zip(self._summaries, rulings, strict=False) if x.fit is Fit.NONE]
        close = [f"{about} is of other weights or another precision" for about in self._summaries[: len(rulings)]]
        return next(iter([*ruled, *close, *self._reasons]), "none has been built or named")

    def _find_or_build(self, builder: Builder, verdicts: Verdicts, settled: Settled, leader: int) -> None:
        rulings, failure = verdicts.rulings, None
        best = min(range(len(rulings)), key=lambda number: rulings[number].fit.value, default=None)
        fit = Fit.NONE if best is None else rulings[best].fit
        if fit is not Fit.SURE and self._has_data:
            try:
                self._processes.together(lambda: builder.feed)
            except NoDataError as error:
                failure = error
            else:
                return self._build(builder, verdicts, settled, leader)
        if best is None or fit is Fit.NONE:
            raise no_bank(self._reason(rulings), self._settings.source.value, failure)
        about, state = self._summaries[best], self._run.state
        own = self._banks[best] if self._banks else None
        if own is None and state.bank is not None and state.bank.notes.get("name", "") == about.notes.get("name"):
            own = state.bank
        bank = settled.bank = share_bank(own, about.path, self._processes)
        self._banks = []
        if self._processes.first(bank is not state.bank):
            log.info("DuFP uses %s: %d inputs from %s.", about, len(bank), about.origin.reference)
        settled.path, settled.held_out = about.path, bank.held_out
        names = about.origin.earlier if self._settings.wants_earlier_layers else ()
        # A bank with no probe leaves the axes to the step.
        axes = about.probe.axes if about.probe else self._processes.decide(lambda: self._first.axes, leader)
        settled.wiring = replace(settled.wiring, earlier={name: axes.get(name, Axes()) for name in names})
        rulings[best].note(settled.findings)
        if "findings" in about.notes:
            settled.findings.update(Findings.from_json(about.notes["findings"]))
        else:
            settled.findings.unverified(Topic.DATA, "The bank's file holds no evidence of its data.", warn=False)
        if not rulings[best].same_logits and bank.held_out is not None:
            settled.held_out = self._validate_by_step(builder, settled)
        return None

    def _build(self, builder: Builder, verdicts: Verdicts, settled: Settled, leader: int) -> None:
        run, reason = self._run, self._reason(verdicts.rulings)
        log.info("DuFP builds a bank, because %s.", reason)
        self._banks = []
        run.use(None, None, None, is_new=False)
        plan = builder.plan(self._settings.request, lambda: self._first.hints())
        bank = settled.bank = builder.bank(plan, verdicts.fingerprint)
        settled.wiring = replace(settled.wiring, earlier=plan.wiring.earlier)
        bank.notes["loaded"] = self._loaded[0]
        if verdicts.same_logits:
            bank.held_out = settled.held_out = builder.held_out(plan)
        else:
            settled.held_out = self._validate_by_step(builder, settled)
        settled.path, settled.is_new = run.save(bank, is_main=False), True
        run.state.datasets = {bank.notes["name"]: getattr(builder.loader, "dataset", None)}
        run.state.asked[bank.notes["name"]] = run.data_owner()
        settled.findings.update(Findings.from_json(bank.notes["findings"]))
        if self._processes.rank == leader:
            weights.note_built(settled.findings, self._first.judge, reason if verdicts.rulings else None)

    def _validate_by_step(self, builder: Builder, settled: Settled) -> HeldOut | None:
        """The step changes the model's logits, so fault probabilities need validation data as the step sees it."""
        if self._step != "predict_step":
            return None

        def hints() -> Hints:
            return replace(self._first.hints(), routes=self._first.step_routes, only_routes=True)

        request = Request(earlier=tuple(settled.wiring.earlier), axes=settled.wiring.earlier)
        return builder.validate(request, hints)

    def _validate_alone(self, builder: Builder, verdicts: Verdicts, settled: Settled) -> None:
        for topic in (Topic.WEIGHTS, Topic.DATA):
            settled.findings.passed(topic, "The rankers need no bank.")
        state = self._run.state
        with suppress(NoDataError):
            if not verdicts.same_logits:
                settled.held_out = self._validate_by_step(builder, settled)
            elif all(
                self._processes.gather(state.validation is not None and state.validation[0] == verdicts.fingerprint)
            ):
                settled.held_out = state.validation and state.validation[1]
            elif (held_out := builder.validate(Request(), lambda: self._first.hints())) is not None:
                settled.held_out, settled.is_new, state.validation = held_out, True, (verdicts.fingerprint, held_out)
