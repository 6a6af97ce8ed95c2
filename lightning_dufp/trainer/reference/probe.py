"""A few inputs with their features. Run again, they show whether a model is still the one that gave those."""

from contextlib import suppress
from dataclasses import astuple, dataclass
from typing import Any

import torch
from torch import Tensor

from lightning_dufp.bank.header import DTYPES
from lightning_dufp.capture import trees
from lightning_dufp.capture.earlier import Axes
from lightning_dufp.capture.moments import Moments
from lightning_dufp.capture.trees import Path
from lightning_dufp.capture.wiring import Captured, Wiring
from lightning_dufp.trainer.checks import agreement
from lightning_dufp.trainer.reference.routes import Route
from lightning_dufp.trainer.reference.sandbox import Sandbox
from lightning_dufp.trainer.reference.trials import TRIAL_ROWS, Trial, attempt
from lightning_dufp.trainer.steps import Observed

_MAX_PROBE_BYTES = 64 << 20
_STORABLE = {getattr(torch, name) for name, _ in DTYPES.values()}


def numerics_of(captured: Captured) -> str:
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
            numerics_of(captured),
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
