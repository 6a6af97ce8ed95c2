"""Weights: the bank is of the model as it really runs in the step.

A *mirror* is a route that gives, in the sandbox, what the user's step gave in Lightning's loop. A bank keeps a *probe*:
a few of its inputs, with their features. If the mirror gives those features for those inputs, the bank fits.
"""

from contextlib import suppress
from dataclasses import astuple, dataclass, replace
from enum import Enum
from typing import Any

import torch
from torch import Tensor

from lightning_dufp.bank.core import Origin
from lightning_dufp.bank.header import DTYPES
from lightning_dufp.capture import trees
from lightning_dufp.capture.arguments import Arguments, Part
from lightning_dufp.capture.earlier import Axes
from lightning_dufp.capture.moments import Moments
from lightning_dufp.capture.trees import Path
from lightning_dufp.capture.wiring import Captured, Request, Wiring
from lightning_dufp.trainer.checks import agreement
from lightning_dufp.trainer.checks.findings import Findings, Topic
from lightning_dufp.trainer.reference.routes import Kind, Route, plain_routes
from lightning_dufp.trainer.reference.sandbox import Sandbox
from lightning_dufp.trainer.reference.trials import TRIAL_ROWS, Success, Trial, run_trial
from lightning_dufp.trainer.steps import Observed

_MAX_PROBE_BYTES = 64 << 20
_STORABLE = {getattr(torch, name) for name, _ in DTYPES.values()}


def request_for(wiring: Wiring) -> Request:
    return Request(earlier=tuple(wiring.earlier), axes=wiring.earlier)


def attempt(box: Sandbox, route: Route, batch: object, wiring: Wiring) -> Trial | None:
    with suppress(Exception):
        return run_trial(box, route, batch, request_for(wiring), wiring)
    return None


def _numerics(captured: Captured) -> str:
    return str(captured.outputs[0].dtype if captured.layers[0].element_size() >= 4 else captured.layers[0].dtype)


@dataclass(eq=False)
class Probe:
    """``batch`` is None if the user wants no inputs kept, or they cannot be stored."""

    route: Route
    batch: object
    labels: Path | None
    layers: list[Tensor]
    logits: Tensor
    moments: Moments
    signature: str | None
    numerics: str
    watched: list[str]
    axes: dict[str, Axes]

    @classmethod
    def of(cls, box: Sandbox, trial: Trial, labels: Path | None, keep_inputs: bool) -> "Probe":
        captured, batch = trial.captured, None
        with suppress(TypeError):
            stored: list[Tensor] = []
            tree = trees.encode(trial.batch, lambda leaf: _store(leaf, stored))
            if keep_inputs and sum(x.nbytes for x in stored) <= _MAX_PROBE_BYTES:
                batch = trees.decode(tree, stored.__getitem__)
        return cls(
            trial.route,
            batch,
            labels,
            [layer.to("cpu", copy=True) for layer in captured.layers],
            captured.logits.to("cpu", copy=True),
            trial.moments,
            trial.seen.signature,
            _numerics(captured),
            sorted(trial.wiring.wanted.names),
            dict(trial.wiring.earlier),
        )

    @property
    def classes(self) -> int:
        return self.logits.shape[1]

    def to_stored(self) -> tuple[dict[str, object], dict[str, Tensor]]:
        inputs: list[Tensor] = []
        notes = {
            "route": self.route.to_json(),
            "batch": trees.encode(self.batch, lambda leaf: _store(leaf, inputs)),
            "labels": self.labels,
            "moments": astuple(self.moments),
            "signature": self.signature,
            "numerics": self.numerics,
            "watched": self.watched,
            "axes": {name: astuple(axes) for name, axes in self.axes.items()},
        }
        tensors = {f"inputs.{i}": x for i, x in enumerate(inputs)} | {
            f"layers.{i}": x for i, x in enumerate(self.layers)
        }
        return notes, tensors | {"logits": self.logits}

    @classmethod
    def from_stored(cls, notes: dict[str, Any], tensors: dict[str, Tensor]) -> "Probe":
        return cls(
            Route.from_json(notes["route"]),
            trees.decode(notes["batch"], lambda number: tensors[f"inputs.{number}"].clone()),
            None if notes["labels"] is None else tuple(notes["labels"]),
            [tensors[f"layers.{i}"].clone() for i in range(1 + len(notes["axes"]))],
            tensors["logits"].clone(),
            Moments(*notes["moments"]),
            notes["signature"],
            notes["numerics"],
            notes["watched"],
            {name: Axes(*axes) for name, axes in notes["axes"].items()},
        )

    def error(self, trial: Trial) -> float:
        return max(agreement.error(*pair) for pair in zip(trial.captured.layers, self.layers, strict=False))


def _store(leaf: object, stored: list[Tensor]) -> int:
    if not isinstance(leaf, Tensor) or leaf.layout != torch.strided or leaf.is_nested or leaf.dtype not in _STORABLE:
        raise TypeError(f"A {type(leaf).__name__} cannot be stored.")
    stored.append(trees.plain(leaf).to("cpu", copy=True))
    return len(stored) - 1


@dataclass(eq=False)
class Witness:
    """A few rows of one of Lightning's steps. They show later whether its captured epoch is of given weights."""

    batch: object
    layers: list[Tensor]
    logits: Tensor
    signature: str | None

    @classmethod
    def of(cls, observed: Observed, captured: Captured) -> "Witness":
        rows = torch.arange(min(len(captured), TRIAL_ROWS // 2))
        if (batch := trees.take_rows(observed.batch, rows, len(captured))) is None:
            batch, rows = observed.batch, torch.arange(len(captured))
        layers = [layer.cpu()[rows] for layer in captured.layers]
        return cls(trees.to_device(batch, "cpu"), layers, captured.logits.cpu()[rows], observed.seen.signature)

    def confirms(self, box: Sandbox, route: Route, wiring: Wiring, probe: Probe) -> bool:
        if self.signature != probe.signature or len(self.layers) != len(probe.layers):
            return False
        batch = trees.to_device(self.batch, box.device)
        if (trial := attempt(box, route, batch, wiring)) is None:
            return False
        allowed = agreement.tolerance(box.device, *self.layers, *trial.captured.outputs)
        errors = [agreement.error(*pair) for pair in zip(trial.captured.layers, self.layers, strict=True)]
        return max(*errors, agreement.logits_error(trial.captured.logits, self.logits)) <= allowed


class Likeness(Enum):
    EXACT = "exact"
    SAME_INPUT = "same input"  # The model gets the same input, but its weights or its randomness differ.


@dataclass(eq=False)
class Mirror:
    """
    Attributes:
        route: It takes batches like ``batch``.
        view: The step's pass that it equals, if there were several.
        same_logits: Whether it gives the step's logits too.
        subset: Its run on the batch's rows ``rows`` alone, where that could be made.
    """

    route: Route
    likeness: Likeness
    batch: object
    view: int | None = None
    same_logits: bool = True
    subset: Trial | None = None
    rows: Tensor | None = None
    same_weights: bool = True

    def routes(self, labelled: object, labels: Path | None) -> list[Route]:
        return self.route.adapted(self.batch, labelled, labels)


def find_mirror(
    box: Sandbox, observed: Observed, captured: Captured, wiring: Wiring, step: str | None
) -> Mirror | None:
    """A call with no side effects if one will do. Otherwise the ``step`` itself, if it is given and repeatable."""
    wiring, near = replace(wiring, earlier={}), None
    for route in plain_routes(box.module, observed.seen, wiring):
        mirror = _compare(
            box, replace(route, live=step is not None and not observed.was_random), observed, captured, wiring
        )
        if mirror is not None and mirror.likeness is Likeness.EXACT:
            return mirror
        near = near or mirror
    if step is not None and not observed.was_random:
        mirror = _compare(box, own_step(step, observed), observed, captured, wiring)
        if mirror is not None and mirror.likeness is Likeness.EXACT:
            # Passes that are only views of the input share the bank of the plain input.
            is_averaged = near is not None and captured.views is not None and near.same_weights
            return replace(near, subset=mirror.subset, rows=mirror.rows) if near and is_averaged else mirror
    return near


def own_step(name: str, observed: Observed) -> Route:
    return Route(Kind.STEP, name, Arguments((Part(()), *observed.extras)), live=True)


def _compare(box: Sandbox, route: Route, observed: Observed, captured: Captured, wiring: Wiring) -> Mirror | None:
    """A few rows in another order come first: they cost little, and show that rows stay apart."""
    count, real = len(captured), observed.seen
    few = torch.arange(count).flip(0)[:: -(-count // (TRIAL_ROWS // 2))]
    subset = trees.take_rows(observed.batch, few, count) if count > 1 else None
    first = None if subset is None else attempt(box, route, subset, wiring)
    near = None
    for rows in (few, torch.arange(count)) if first is not None else (torch.arange(count),):
        trial = first if rows is few else attempt(box, route, observed.batch, wiring)
        if trial is None:
            break
        allowed = agreement.tolerance(box.device, captured.layers[0], *captured.outputs)
        views = [captured.layers[0]] if captured.views is None else [captured.layers[0], *captured.views]
        errors = [agreement.error(trial.captured.layers[0], view.cpu()[rows]) for view in views]
        same_weights = trial.seen.signature == real.signature
        if same_weights and min(errors) <= allowed:
            view = None if errors[0] <= allowed else errors.index(min(errors)) - 1
            same_logits = agreement.logits_error(trial.captured.logits, captured.logits.cpu()[rows]) <= allowed
            return Mirror(route, Likeness.EXACT, observed.batch, view, same_logits, first, few)
        if real.entry is not None and trial.seen.entry is not None and trial.seen.entry_module == real.entry_module:
            entry = real.entry.cpu()[rows] if len(real.entry) == count else real.entry
            if agreement.error(trial.seen.entry[:, None], entry[:, None]) <= allowed or captured.views is not None:
                near = Mirror(route, Likeness.SAME_INPUT, observed.batch, same_logits=False, same_weights=same_weights)
                if observed.was_random or not same_weights or captured.views is not None:
                    break  # That explains the difference, so more rows would show nothing new.
    return near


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
        error, numerics = probe.error(trial), _numerics(trial.captured)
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
    return probe.error(trial) > (1e-3 if _numerics(trial.captured) == probe.numerics else agreement.ROUNDING)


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
