"""Once the pool's first step has run: which bank fits it, or how to build one."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from lightning_dufp.capture.discovery import discover
from lightning_dufp.capture.extraction import extract
from lightning_dufp.capture.fingerprint import fingerprint, signature
from lightning_dufp.capture.tap import Tap
from lightning_dufp.capture.wiring import Wiring
from lightning_dufp.errors import DuFPError
from lightning_dufp.trainer.checks import rows, weights
from lightning_dufp.trainer.checks.findings import Findings
from lightning_dufp.trainer.checks.weights import Judge, Ruling
from lightning_dufp.trainer.reference.mirror import Likeness, find_mirror, own_step
from lightning_dufp.trainer.reference.plan import Hints
from lightning_dufp.trainer.reference.routes import Route
from lightning_dufp.trainer.reference.sandbox import Sandbox, Stage
from lightning_dufp.trainer.reference.saved import Summary
from lightning_dufp.trainer.reference.trials import Sample, influence
from lightning_dufp.trainer.steps import Observed


@dataclass(eq=False)
class Verdicts:
    """What one process found, for all. ``rulings`` follow the banks that were offered, as far as they were needed."""

    wiring: Wiring
    fingerprint: str
    rulings: list[Ruling]
    same_logits: bool
    findings: Findings


def wiring_of(box: Sandbox, tap: Tap, observed: Observed, step: str, span: int) -> Wiring:
    """Without earlier layers, which the bank settles."""
    changed = influence(box, own_step(step, observed), observed.batch)
    return discover(observed.seen, replace(tap.request, earlier=()), tap.modules, span, changed)


class FirstStep:
    """``loaded`` has the signature and the hash of the weights when the loop began."""

    def __init__(
        self, box: Sandbox, tap: Tap, observed: Observed, step: str, span: int, loaded: tuple[str, str]
    ) -> None:
        self._observed, self._step, self.findings = observed, step, Findings()
        self.axes = observed.seen.axes
        wiring = wiring_of(box, tap, observed, step, span)
        captured = extract(observed.seen, wiring, tap.modules)
        mirror = find_mirror(box, observed, captured, wiring, step)
        rows.check_pool_step(mirror, captured, box, self.findings)
        self.wiring = replace(wiring, view=None if mirror is None else mirror.view)
        now = signature(tap.modules[""])
        self.fingerprint = loaded[1] if now == loaded[0] else fingerprint(tap.modules[""])
        self.judge = Judge(box, observed, self.wiring, mirror, self.fingerprint, now)
        self._stage = Stage.PREDICT if step == "predict_step" else Stage.TEST

    def verdicts(self, banks: Sequence[Summary]) -> Verdicts:
        rulings, mirror = [], self.judge.mirror
        for bank in banks:
            rulings.append(self.judge.rule(bank.origin, bank.probe))
            if rulings[-1].fit is weights.Fit.SURE:
                break
        same_logits = mirror is not None and mirror.likeness is Likeness.EXACT and mirror.same_logits
        return Verdicts(self.wiring, self.fingerprint, rulings, same_logits, self.findings)

    def step_routes(self, sample: Sample) -> Iterable[Route]:
        return own_step(self._step, self._observed).adapted(self._observed.batch, sample.few, sample.labels_path)

    def hints(self) -> Hints:
        def routes(sample: Sample) -> Iterable[Route]:
            mirror = self.judge.mirror
            plain = [] if mirror is None else mirror.routes(sample.few, sample.labels_path)
            if mirror is not None and mirror.likeness is not Likeness.EXACT:
                plain = [replace(route, live=False) for route in plain]
            return [*plain, *self.step_routes(sample)]

        stages = (self._stage, Stage.VALIDATE, Stage.TRAIN)
        return Hints(routes, self.judge.moments, self.wiring, self.judge.accepts, stages)


def no_bank(reason: str, source: str, failure: Exception | None = None) -> DuFPError:
    data = f"no {source.split('_')[0]} data is at hand" if failure is None else f"its data is out of reach ({failure})"
    return DuFPError(
        f"DuFP has no bank for these weights: {reason}, and {data}. Set `reference=` to a DataLoader of labelled data, "
        "pass a datamodule that has it, or set `bank=` to a bank that was saved for these weights. "
        "`fit` leaves those in its run's `dufp` folder."
    )
