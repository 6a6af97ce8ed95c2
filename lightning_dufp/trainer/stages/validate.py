"""``trainer.validate``, and the validation epochs of ``fit``: their rows are captured, so that none is run twice."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

from pytorch_lightning import Trainer

from lightning_dufp.bank.core import Bank
from lightning_dufp.capture.fingerprint import fingerprint, signature
from lightning_dufp.capture.modules import has_twin
from lightning_dufp.capture.moments import Moments
from lightning_dufp.capture.tap import Tap
from lightning_dufp.capture.wiring import Wiring
from lightning_dufp.files import Place
from lightning_dufp.trainer.checks.findings import Findings
from lightning_dufp.trainer.distributed.banks import share_bank
from lightning_dufp.trainer.messages import describe, only_warning, warn_safely
from lightning_dufp.trainer.reference.builder import Builder
from lightning_dufp.trainer.reference.epoch_capture import EpochCapture
from lightning_dufp.trainer.reference.mirror import Likeness, Mirror, find_mirror
from lightning_dufp.trainer.reference.plan import Hints, Plan
from lightning_dufp.trainer.reference.probe import Probe
from lightning_dufp.trainer.reference.routes import Route, forward_routes, predict_routes
from lightning_dufp.trainer.reference.sandbox import Sandbox
from lightning_dufp.trainer.reference.sources import Sources, as_loaders
from lightning_dufp.trainer.reference.trials import Sample
from lightning_dufp.trainer.settings import Reference
from lightning_dufp.trainer.stages.base import Run
from lightning_dufp.trainer.state import State
from lightning_dufp.trainer.steps import Observed, Step, watch


class Validating(Run):
    def __init__(self, trainer: Trainer, state: State, name: str) -> None:
        super().__init__(trainer, state, name)
        self.training = state.history.start(trainer)
        self.request = self.settings.request
        self.wiring: Wiring | None = None  # Known once a trial has shown which earlier layers are sound.
        self.capture: EpochCapture | None = None  # Of the latest validation epoch.
        self.target = Moments()
        self._mirror: Mirror | None = None
        self._has_seen_validation = False

    @property
    def validation_is_bank(self) -> bool:
        return bool(self.settings.bank_rankers) and self.settings.source is Reference.VALIDATION

    def start_validation(self) -> None:
        self.capture, self.training.validation = None, as_loaders(self.trainer.val_dataloaders)
        with suppress(Exception):  # The pass that takes its place will say what is wrong.
            tap = Tap(self.trainer.lightning_module, self.request, self.wiring)
            if self.validation_is_bank or tap.keeps_compilation:
                loader = self.training.validation[0]
                self.capture = EpochCapture(self.trainer, self.settings, tap, loader, not self.validation_is_bank)

    def before_validation_batch(self, loader_idx: int) -> None:
        capture = self.capture if loader_idx == 0 else None
        if capture is not None and capture.error is None and (capture.is_new or not self.trainer.sanity_checking):
            self.intercept(self.trainer.strategy, "validation_step", self._validation_step)

    def _validation_step(self, step: Step, *args: object) -> object:
        capture = self.capture
        assert capture is not None
        observed = watch(self.trainer, capture.tap, step, args, closely=capture.is_new)
        returned, is_first = observed.seen.returned, capture.is_new
        with self.working(speaks=False):
            captured = capture.add(observed)
            if is_first and observed.seen.signature is not None:
                self.training.signatures.add(observed.seen.signature)
            if is_first and captured is not None and capture.tap.wiring and not self._has_seen_validation:
                self._learn_route(observed, capture)
        return returned

    def _learn_route(self, observed: Observed, capture: EpochCapture) -> None:
        self._has_seen_validation, self._mirror = True, None
        self.target = capture.collected.moments
        with suppress(Exception):
            box = Sandbox(self.trainer, self.settings)
            with box.running():
                assert capture.tap.wiring is not None
                self._mirror = find_mirror(box, observed, capture.tap.read(observed.seen), capture.tap.wiring, None)

    def end_validation(self) -> None:
        self.withdraw()
        if (capture := self.capture) is not None:
            capture.finish()
            if capture.error is not None and self.validation_is_bank and "validation" not in self._said:
                self._said.add("validation")
                warn_safely(f"DuFP could not capture the validation epoch. {describe(capture.error)}")
        if self.trainer.sanity_checking:
            self.capture = None

    def hints(self, box: Sandbox) -> Hints:
        def routes(sample: Sample) -> Iterable[Route]:
            if (mirror := self._mirror) is None:
                return []
            plain = mirror.routes(sample.few, sample.labels_path)
            # The validation step runs other weights than `forward`, and only `predict_step` tells which will predict.
            is_swapped = mirror.likeness is not Likeness.EXACT and self._has_seen_validation
            if mirror.head is not None and has_twin(box.modules, mirror.head):
                return [*predict_routes(box.module, sample.few), *forward_routes(box.module, sample.few), *plain]
            return [*predict_routes(box.module, sample.few), *plain] if is_swapped else plain

        return Hints(routes, self.target)

    def builder(self, box: Sandbox) -> Builder:
        return Builder(self.trainer, box, Sources(self.trainer, box, self.training, is_known=True))

    def build(
        self,
        box: Sandbox,
        weights_hash: str,
        epoch: EpochCapture | None,
        validation: EpochCapture | None,
        is_main: bool,
    ) -> None:
        """Build and save a bank, with its validation data. The main one goes to the rankers."""
        builder, bank, path = self.builder(box), None, None
        own = validation if self.validation_is_bank or not self.settings.bank_rankers else epoch
        request = self.request
        if own is not None and own.signature is not None and (wiring := own.tap.wiring) is not None:
            # A training epoch cannot be tried again, so its layers stand.
            request = replace(request, earlier=tuple(wiring.earlier), axes=wiring.earlier)
        with box.running():
            plan = builder.plan(request, lambda: self.hints(box), own)
            self.announce(plan.wiring)
            if self.settings.bank_rankers:
                bank = builder.bank(plan, weights_hash, own)
            held_out = builder.held_out(plan, validation)
        if bank is None:
            self.state.validation = None if held_out is None else (weights_hash, held_out)
        else:
            self.say(Findings.from_json(bank.notes["findings"]))
            bank.held_out, bank.notes["by_fit"] = held_out, True
            path = self.save(bank, is_main)
            self.state.datasets[bank.notes["name"]] = getattr(builder.loader, "dataset", None)
            if self.settings.source is Reference.LOADER:
                self.state.asked[bank.notes["name"]] = self.data_owner()
        if is_main:
            self.use(bank, path, held_out, is_new=True)


class ValidateRun(Validating):
    """Gives a bank new validation data. If there is none yet, it builds one of the data that ``reference`` names."""

    _has_ended = False

    def start_validation(self) -> None:
        self._bank: tuple[Bank, Place | None] | None = None
        self.training.validation = as_loaders(self.trainer.val_dataloaders)
        if self.settings.bank_rankers and not self.validation_is_bank:
            with only_warning("use the validation data"):
                self._bank = self._find_bank()
            if self._bank is None and self.settings.source is not Reference.LOADER:
                return
        super().start_validation()

    def _find_bank(self) -> tuple[Bank, Place | None] | None:
        module = self.trainer.lightning_module

        def search() -> tuple[Bank, Place | None] | None:
            hashed = fingerprint(module)
            found = self.search(hashed, signature(module), has_data=True).found
            return next(((bank, about.path) for bank, about in found if about.origin.fingerprint == hashed), None)

        found = self.processes.together(lambda: search() if self.processes.rank == 0 else None)
        is_found, path = self.processes.first((found is not None, found and found[1]))
        if not is_found:
            return None
        bank = share_bank(found and found[0], path, self.processes)
        assert bank.origin is not None
        axes = Probe.from_stored(bank.notes["probe"], bank.probe).axes if "probe" in bank.notes else {}
        self.request = replace(self.request, earlier=bank.origin.earlier, axes=axes)
        return bank, path

    def end_validation(self) -> None:
        super().end_validation()
        self._has_ended = True
        with only_warning("use the validation data"):
            if self._bank is not None:
                self._revalidate(*self._bank)
            elif self.settings.source in (Reference.VALIDATION, Reference.LOADER) or not self.settings.bank_rankers:
                box = self.processes.together(lambda: Sandbox(self.trainer, self.settings))
                self.build(
                    box, self.processes.decide(lambda: fingerprint(box.module)), None, self.capture, is_main=True
                )

    def _revalidate(self, bank: Bank, path: Place | None) -> None:
        box = self.processes.together(lambda: Sandbox(self.trainer, self.settings))
        builder = Builder(self.trainer, box, Sources(self.trainer, box, self.training, is_known=True), for_bank=False)
        with box.running():
            plan = builder.plan(self.request, lambda: self.hints(box), self.capture)
            if not self.processes.decide(lambda: _is_of(bank, plan, box)) or builder.is_in(bank):
                return
            held_out = builder.held_out(plan, self.capture)
        if held_out is not None:
            bank = replace(bank, held_out=held_out, notes=dict(bank.notes))
            is_main = path is not None and self.folders is not None and path == self.state.bank_path
            self.use(bank, self.save(bank, is_main), held_out, is_new=True)

    def catch_up(self) -> None:
        if not self._has_ended and as_loaders(self.trainer.val_dataloaders):
            self.start_validation()
            self.end_validation()


def _is_of(bank: Bank, plan: Plan, box: Sandbox) -> bool:
    assert bank.origin is not None
    same_weights = "probe" not in bank.notes or bank.notes["probe"]["signature"] == plan.probe.signature
    return same_weights and (bank.origin.feature, bank.origin.classes) == (plan.wiring.feature, plan.probe.classes)
