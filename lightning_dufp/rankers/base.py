"""What every ranker shares.

Ranking has two stages. ``_observe`` turns a chunk of the pool into a few numbers for each input, which do not depend
on the other inputs; so the pool can stream by, on any number of processes. ``_conclude`` sees those numbers for the
whole pool, and gives the ranking.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

from lightning_dufp.arrays import as_labels, as_layers, as_outputs, finite_rows, require_in_range, require_rows
from lightning_dufp.bank.core import Bank, HeldOut
from lightning_dufp.errors import DuFPError, warn
from lightning_dufp.rankers.calibration import MIN_FAULTS, Calibration
from lightning_dufp.ranking.core import Ranking, spread
from lightning_dufp.search.precision import full_precision

Evidence = dict[str, Tensor]
R = TypeVar("R", bound="Ranker")

_USABLE, _NOT_FINITE, _NOT_IN_BANK = 0, 1, 2
_PASSED_ON = ("ambiguity", "atypicality", "nearest_predicted", "nearest_rival")


def chunk_rows(width: int, classes: int) -> int:
    """How many inputs to score at once: enough to keep the products efficient, few enough to bound memory."""
    return max(64, min(16_384, (1 << 23) // max(width, 1), (1 << 21) // max(classes, 1)))


def join(parts: Iterable[Evidence]) -> Evidence:
    chunks = [part for part in parts if part]
    return {name: torch.cat([chunk[name] for chunk in chunks]) for name in chunks[0]} if chunks else {}


def select(evidence: Evidence, rows: Tensor) -> Evidence:
    return {name: values[rows] for name, values in evidence.items()}


def log_odds_against(logits: Tensor, prediction: Tensor) -> Tensor:
    """log((1 - p) / p) for the predicted class, exact however confident the model is."""
    others = logits.scatter(1, prediction[:, None], -torch.inf)
    return (others.logsumexp(1) - logits.gather(1, prediction[:, None])[:, 0]).clamp_min(-700)


class Ranker(ABC):
    """The type of all rankers. Each has ``fit``, ``calibrate`` and ``rank``."""

    _needs_features: ClassVar[bool] = True
    _needs_logits: ClassVar[bool] = True
    _uses_earlier_layers: ClassVar[bool] = False

    _bank: Bank | None = None
    _held_out: HeldOut | None = None
    _calibration: Calibration | None = None
    _device = torch.device("cpu")  # Where validation data, which is stored on the host, is searched.

    def fit(self: R, features: Any, labels: Any) -> R:
        """Learn from labelled reference inputs. A ranker that needs no bank ignores them."""
        return self

    def calibrate(self: R, features: Any, logits: Any, labels: Any) -> R:
        """Learn from labelled validation inputs, which must not be in the bank.

        Later rankings then carry ``fault_probability``, and settings given as ``"auto"`` are chosen.
        """
        layers, outputs = self._checked(features, logits)
        truth = as_labels(labels)
        require_rows(len(outputs), truth, "`labels`")
        require_in_range(truth, outputs.shape[1] if outputs.ndim == 2 else None)
        known = (truth >= 0).nonzero()[:, 0]
        self._device = (layers[0] if layers else outputs).device
        self._learn_from(HeldOut([layer.cpu()[known] for layer in layers], outputs.cpu()[known], truth[known]))
        if self._calibration is None:
            warn(f"Fault probabilities need {MIN_FAULTS} faults and as many correct inputs. Give more validation data.")
        return self

    def rank(self, features: Any, logits: Any) -> Ranking:
        """Rank a pool.

        Args:
            features: Shape (inputs, width), from the layer and the weights that made the bank.
            logits: Shape (inputs, classes). A 1-D integer array is taken as the predicted classes.
        """
        layers, outputs = self._checked(features, logits)
        classes = outputs.shape[1] if outputs.ndim == 2 else None
        return self._conclude(self._observe_all(layers, outputs), classes)

    @abstractmethod
    def _measure(self, layers: list[Tensor], logits: Tensor | None, prediction: Tensor) -> Evidence:
        """Describe each of one or more usable inputs, whatever the others are."""

    def _score(self, evidence: Evidence) -> Tensor:
        """Score all usable inputs of a pool."""
        return evidence["score"]

    def _signals(self, evidence: Evidence) -> Evidence:
        """What the fault probability is estimated from, beside the model's own odds."""
        return {}

    def _tune(self, held_out: HeldOut) -> None:  # noqa: B027 - most rankers have nothing to tune
        """Choose the settings that were left to the data."""

    def _chosen(self) -> dict[str, float]:
        """The settings that ``_tune`` chose."""
        return {}

    def _checked(self, features: Any, logits: Any) -> tuple[list[Tensor], Tensor]:
        outputs = as_outputs(logits)
        if outputs.ndim == 1 and self._needs_logits:
            raise DuFPError(f"{type(self).__name__} needs logits of shape (inputs, classes), not predicted classes.")
        if not self._needs_features:
            return [], outputs
        layers = as_layers(features)
        require_rows(len(layers[0]), outputs, "`logits`")
        return layers, outputs

    def _layers_used(self, layers: Sequence[Tensor], outputs: Tensor) -> list[Tensor]:
        return list(layers[: 1 if self._needs_features else 0])

    def _observe_all(self, layers: Sequence[Tensor], outputs: Tensor, device: torch.device | None = None) -> Evidence:
        classes = max(outputs.shape[1:].numel(), 0 if self._bank is None else len(self._bank.classes))
        step = chunk_rows(sum(layer.shape[1] for layer in layers), classes)
        return join(
            self._observe([layer[at : at + step].to(device) for layer in layers], outputs[at : at + step])
            for at in range(0, len(outputs), step)
        )

    def _observe(self, layers: Sequence[Tensor], outputs: Tensor) -> Evidence:
        layers = self._layers_used(layers, outputs)
        outputs = outputs.to(layers[0].device) if layers else outputs
        with full_precision(outputs.device):
            logits = outputs.double() if outputs.ndim == 2 else None
            evidence = {"prediction": outputs} if logits is None else _from_logits(logits)
            prediction = evidence["prediction"]
            status = torch.zeros_like(prediction, dtype=torch.int8)
            if self._bank is not None:
                status.masked_fill_(self._bank.slots(prediction) < 0, _NOT_IN_BANK)
            for finite in (prediction >= 0, *map(finite_rows, layers)):
                status.masked_fill_(~finite, _NOT_FINITE)
            usable = (status == _USABLE).nonzero()[:, 0]
            if len(usable) == len(status):
                measured = self._measure(layers, logits, prediction)
            else:
                # With no usable row, a stand-in is measured and dropped: every chunk must have the same columns.
                rows = usable if len(usable) else usable.new_zeros(1)
                fallback = 0 if self._bank is None else int(self._bank.classes[0])
                measured = self._measure(
                    [layer[rows].nan_to_num(0, 0, 0) for layer in layers],
                    None if logits is None else logits[rows].nan_to_num(0, 0),
                    prediction[rows].masked_fill(status[rows] != _USABLE, fallback),
                )
                measured = {k: spread(v[: len(usable)].cpu(), usable.cpu(), len(status)) for k, v in measured.items()}
        evidence |= measured | {"prediction": prediction.int(), "status": status}
        return {name: values.cpu() for name, values in evidence.items()}

    def _conclude(self, evidence: Evidence, classes: int | None, quiet: bool = False) -> Ranking:
        name = type(self).__name__
        if not evidence:
            nothing = torch.empty(0, dtype=torch.int64)
            parts: dict[str, Any] = dict.fromkeys(_PASSED_ON[:2], nothing.double())
            return Ranking(
                score=nothing.double(), prediction=nothing, rival=nothing, ranker=name, classes=classes, **parts
            )
        usable = evidence["status"] == _USABLE
        known = evidence if usable.all() else select(evidence, usable)
        # The scores come first, so that their temporaries are gone before the other columns are widened.
        with full_precision(torch.device("cpu")):
            score = self._score(known).double() if usable.any() else torch.empty(0, dtype=torch.float64)
            probability, drifted = self._estimate_faults(known, quiet) if usable.any() else (None, False)
        parts = {key: evidence[key].double() for key in _PASSED_ON[:2] if key in evidence}
        parts |= {key: evidence[key].long() for key in _PASSED_ON[2:] if key in evidence}
        ranking = Ranking(
            score=_among_all(score, usable, torch.inf),
            prediction=evidence["prediction"].long(),
            rival=evidence["rival"].long(),
            confidence=evidence["log_odds"].neg().double().sigmoid_() if "log_odds" in evidence else None,
            fault_probability=None if probability is None else _among_all(probability, usable, 1.0),
            classes=classes,
            ranker=name,
            drifted=drifted,
            **parts,
        )
        if not (usable.all() or quiet):
            _warn_unscored(evidence["status"], ranking.prediction)
        return ranking

    def _all_signals(self, evidence: Evidence) -> Evidence:
        return {name: evidence[name] for name in ("log_odds",) if name in evidence} | self._signals(evidence)

    def _estimate_faults(self, known: Evidence, quiet: bool) -> tuple[Tensor | None, bool]:
        """Return the fault probabilities, and whether the pool has drifted."""
        if self._calibration is None or not self._calibration.applies_to(signals := self._all_signals(known)):
            return None, False
        if (drifted := self._calibration.has_drifted(signals)) and not quiet:
            warn(
                "The pool has drifted from the validation data, so the estimated fault probabilities and counts "
                "cannot be trusted; the order does not use them. Label a random sample to learn the fault rate."
            )
        return self._calibration.probability(signals), drifted

    def _learn_from(self, held_out: HeldOut | None) -> Evidence:
        """Tune and calibrate on ``held_out``, or forget both. Return what was observed of it."""
        self._held_out, self._calibration = held_out, None
        if held_out is None or len(held_out.labels) == 0:
            return {}
        self._tune(held_out)
        evidence = self._observe_all(held_out.layers, held_out.outputs, self._device)
        usable = evidence["status"] == _USABLE
        faults = (evidence["prediction"] != held_out.labels)[usable]
        self._calibration = Calibration.fit(self._all_signals(select(evidence, usable)), faults)
        return evidence


def _among_all(values: Tensor, usable: Tensor, fill: float) -> Tensor:
    return values if len(values) == len(usable) else values.new_full(usable.shape, fill).masked_scatter_(usable, values)


def _from_logits(logits: Tensor) -> Evidence:
    best, classes = logits.nan_to_num(torch.inf, torch.inf, -torch.inf).max(1)
    # Minus infinity only masks a class; NaN and plus infinity leave no prediction.
    broken = ~best.isfinite()
    return {
        "prediction": classes.masked_fill(broken, -1),
        "rival": logits.scatter(1, classes[:, None], -torch.inf).argmax(1).masked_fill(broken, -1).int(),
        "log_odds": log_odds_against(logits, classes).float(),
    }


def _warn_unscored(status: Tensor, prediction: Tensor) -> None:
    causes = []
    if count := int((status == _NOT_FINITE).sum()):
        causes.append(f"{count:,} have NaN or infinite features or logits (check those inputs)")
    if len(lacking := prediction[status == _NOT_IN_BANK]):
        classes = lacking.unique().tolist()[:10]
        causes.append(f"{len(lacking):,} are predicted as classes that the bank lacks (add examples of {classes})")
    warn(f"Some pool inputs cannot be scored, and go first in the ranking: {'; '.join(causes)}.")
