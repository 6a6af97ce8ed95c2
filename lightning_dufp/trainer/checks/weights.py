"""Weights: the bank is of the model as it really runs in the step.

A bank fits if a route that mirrors the step gives, for the inputs of the bank's probe, the features that it holds.
"""

from dataclasses import dataclass, replace
from enum import Enum

from lightning_dufp.bank.core import Origin
from lightning_dufp.capture.moments import Moments
from lightning_dufp.capture.trees import Path
from lightning_dufp.capture.wiring import Wiring
from lightning_dufp.trainer.checks import agreement
from lightning_dufp.trainer.checks.findings import Findings, Topic
from lightning_dufp.trainer.reference.mirror import Likeness, Mirror
from lightning_dufp.trainer.reference.probe import Probe, numerics_of
from lightning_dufp.trainer.reference.routes import Kind
from lightning_dufp.trainer.reference.sandbox import Sandbox
from lightning_dufp.trainer.reference.trials import Success, Trial, attempt, run_trial
from lightning_dufp.trainer.steps import Observed


class Fit(Enum):
    """How well a bank fits, the best first."""

    SURE = 0
    CLOSE = 1  # It is used only where no new bank can be built.
    NONE = 2


@dataclass
class Ruling:
    fit: Fit
    detail: str
    is_verified: bool = True
    same_logits: bool = True  # Whether the bank's validation logits are those that the step would give.

    def note(self, findings: Findings) -> None:
        (findings.passed if self.is_verified else findings.unverified)(Topic.WEIGHTS, self.detail)


_OTHER_WEIGHTS = Ruling(Fit.NONE, "was built with other weights")


class Judge:
    """Rules on banks and routes for one step, which gave ``captured`` through ``wiring``."""

    def __init__(
        self, box: Sandbox, observed: Observed, wiring: Wiring, mirror: Mirror | None, fingerprint: str, outside: str
    ) -> None:
        self._box, self._observed, self._wiring, self._fingerprint = box, observed, wiring, fingerprint
        self.mirror = mirror
        self._exact = mirror if mirror is not None and mirror.likeness is Likeness.EXACT else None
        self.moments = Moments.of(observed.seen.entry, observed.seen.entry_module)
        self.swaps_weights = observed.seen.signature not in (None, outside)

    def _mirrored(self, batch: object, labels: Path | None, wiring: Wiring) -> Trial | None:
        routes = [] if self._exact is None else self._exact.routes(batch, labels)
        return next((trial for route in routes if (trial := attempt(self._box, route, batch, wiring))), None)

    def accepts(self, success: Success) -> bool:
        """Whether a route runs the step's weights. It may prepare its inputs otherwise, as labelled data may need."""
        trial = success.trial
        if trial.seen.signature != self._observed.seen.signature:
            return False
        if self._exact is None or trial.route in self._exact.routes(trial.batch, success.sample.labels_path):
            return True
        mirrored = self._mirrored(trial.batch, success.sample.labels_path, replace(self._wiring, earlier={}))
        if mirrored is None or mirrored.moments.distance(trial.moments) > 1e-3:
            return True
        features = trial.captured.layers[0]
        return agreement.error(features, mirrored.captured.layers[0]) <= agreement.tolerance(self._box.device, features)

    def rule(self, origin: Origin, probe: Probe | None) -> Ruling:
        same_hash = origin.fingerprint == self._fingerprint
        ruling = None if probe is None or probe.batch is None else self._by_probe(origin, probe, same_hash)
        if ruling is not None:
            return ruling
        in_step = self._observed.seen.signature
        if not same_hash or (self.swaps_weights if probe is None else probe.signature != in_step):
            return _OTHER_WEIGHTS
        if origin.feature != self._wiring.feature:
            return Ruling(Fit.NONE, f"holds {origin.feature}, but the step gives {self._wiring.feature}")
        same_logits = self._exact is not None and self._exact.same_logits
        return Ruling(Fit.SURE, "The model's weights have the hash of those that made the bank.", True, same_logits)

    def _by_probe(self, origin: Origin, probe: Probe, same_hash: bool) -> Ruling | None:
        box = self._box
        wiring = replace(self._wiring, earlier={name: axes for name, axes in probe.axes.items() if name in box.modules})
        if len(wiring.earlier) < len(probe.axes):
            if box.settings.wants_earlier_layers:
                return Ruling(Fit.NONE, "holds earlier layers that this model lacks")
            wiring = replace(wiring, earlier={})
        batch = box.convert(probe.batch)
        trial = mirrored = self._mirrored(batch, probe.labels, wiring)
        if mirrored is not None and mirrored.moments.distance(probe.moments) > 0.02 and self._prefers(probe, mirrored):
            trial = None
        if (trial := trial or attempt(box, probe.route, batch, wiring)) is None:
            return None
        error, numerics = probe.error(trial), numerics_of(trial.captured)
        logits_error = agreement.logits_error(trial.captured.logits, probe.logits)
        allowed = agreement.tolerance(box.device, *probe.layers[:1], trial.captured.layers[0], *trial.captured.outputs)
        same_logits = self._exact is not None and self._exact.same_logits and logits_error <= allowed
        same_weights = same_hash and trial.seen.signature == probe.signature
        if trial.seen.signature != self._observed.seen.signature:
            return _OTHER_WEIGHTS
        shown = f"{len(probe.logits)} of the bank's inputs were run again, and gave the features that it holds"
        if numerics == probe.numerics and error <= (
            max(allowed, 5e-3) if same_weights and trial is not mirrored else allowed
        ):
            if same_weights:
                return Ruling(Fit.SURE, f"{shown}.", True, same_logits)
            if error <= 1e-3:
                return Ruling(Fit.CLOSE, f"{shown}, though the model's state has another hash.", True, same_logits)
        if error <= agreement.ROUNDING and (numerics != probe.numerics or (same_weights and error <= 5e-3)):
            detail = f"{shown}, to within {error:.1%}, under another precision or on another device."
            if not same_hash:
                detail += " The weights were converted, or are others. Set `reference=` to build a bank for them."
            return Ruling(Fit.CLOSE, detail, same_hash, self._exact is not None and self._exact.same_logits)
        if same_weights and origin.feature != self._wiring.feature:
            return Ruling(Fit.NONE, f"holds {origin.feature}, but the step gives {self._wiring.feature}")
        return (
            Ruling(Fit.NONE, "was built with the model running otherwise than in this step")
            if same_weights
            else _OTHER_WEIGHTS
        )

    def _prefers(self, probe: Probe, mirrored: Trial) -> bool:
        """The step prepares its inputs otherwise than the bank's route did. Whether labelled data needs the latter."""
        if probe.route.kind is Kind.CUSTOM:
            return True
        return mirrored.moments.is_far_from(self.moments) and not probe.moments.is_far_from(self.moments)


def rules_out(box: Sandbox, origin: Origin, probe: Probe | None) -> bool:
    """Before any step has run: whether a bank with another hash is surely not of this model."""
    if probe is None or probe.batch is None:
        return True
    request = replace(box.settings.request, earlier=())
    try:
        trial = run_trial(box, probe.route, box.convert(probe.batch), request, None, origin.classes)
    except Exception:
        return False
    return probe.error(trial) > (1e-3 if numerics_of(trial.captured) == probe.numerics else agreement.ROUNDING)


def note_built(findings: Findings, judge: Judge, replaced: str | None) -> None:
    if judge.mirror is not None and judge.mirror.likeness is Likeness.EXACT:
        shown = (
            f"The bank was built with the weights that the step runs: {judge.mirror.route} gave the step's features."
        )
    else:
        shown = "The bank was built with the weights that the model had inside the step."
    if replaced is None:
        findings.passed(Topic.WEIGHTS, shown)
    else:
        findings.repaired(Topic.WEIGHTS, f"A new bank was needed, because {replaced}. {shown}")


def note_change(findings: Findings) -> None:
    findings.unverified(
        Topic.WEIGHTS,
        "The model's weights changed while it read the pool, and the bank is of those that read the first batch. "
        "For a ranking that can be trusted, predict with fixed weights.",
    )
