"""What every ranker shares.

Ranking has two stages. ``_observe`` turns a chunk of the pool into a few numbers for each input, which do not depend
on the other inputs; so the pool can stream by, on any number of processes. ``_conclude`` sees those numbers for the
whole pool, and gives the ranking.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

from lightning_dufp.arrays import as_labels, as_layers, as_outputs, finite_rows, require_in_range, require_rows
from lightning_dufp.bank.core import Bank, HeldOut
from lightning_dufp.errors import DuFPError, warn
from lightning_dufp.rankers.calibration import MIN_FAULTS, Calibration
from lightning_dufp.rankers.drift import has_drifted
from lightning_dufp.rankers.evidence import (
    NOT_FINITE,
    NOT_IN_BANK,
    SHOWN_POSITIONS,
    SHOWN_VALUES,
    USABLE,
    Evidence,
    checked_evidence,
    checked_scores,
    chunk_rows,
    from_logits,
    join,
    select,
    warn_unscored,
)
from lightning_dufp.rankers.impurity import gini
from lightning_dufp.rankers.outside import call_on_copies, converting, copied, is_ours
from lightning_dufp.rankers.refit import raw_layers, same_on_every_process
from lightning_dufp.rankers.validation import Validation, clear_shortfall
from lightning_dufp.ranking.core import Ranking, spread
from lightning_dufp.search import full_precision

R = TypeVar("R", bound="Ranker")

_CPU = torch.device("cpu")
_VERY_UNEQUAL = 10  # The largest class over the smallest.
# Subclasses written for release 0.1 have these with a leading underscore.
_ONCE_PRIVATE = ("measure", "score", "signals", "needs_features", "needs_logits", "uses_earlier_layers")


class Ranker(ABC):
    """The type of all rankers. Users call `fit`, `calibrate` and `rank`; a subclass writes `measure`.

    A subclass may also write `fit`, to learn from labelled reference inputs, and `score`, to look at the whole pool.

    Attributes:
        needs_features: If False, `measure` gets no layers, and `rank` takes `None` for the features.
        needs_logits: If False, `rank` also takes predicted classes, and `measure` then gets `None` for the logits.
        uses_earlier_layers: If True, `fit` and `measure` get earlier layers after the penultimate one.

    Example:
        >>> class Faint(Ranker):
        ...     def measure(self, layers, logits, prediction):
        ...         return {"score": -layers[0].norm(dim=1)}
        >>> Faint().rank(torch.tensor([[3.0, 4.0], [0.0, 1.0]]), torch.tensor([[2.0, 0.0], [0.0, 2.0]])).order
        tensor([1, 0])
    """

    needs_features: ClassVar[bool] = True
    needs_logits: ClassVar[bool] = True
    uses_earlier_layers: ClassVar[bool] = False

    _bank: Bank | None = None  # The one that is searched.
    _fitted_on: Bank | None = None  # The one whose features we passed to the subclass's own `fit`.
    _held_out: HeldOut | None = None
    _validation: Validation | None = None
    _calibration: Calibration | None = None
    _device = _CPU  # Where validation data, which is stored on the host, is searched.
    _compared_with_softmax = _warned_of_softmax = False

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        for name in _ONCE_PRIVATE:
            for written, other in ((name, f"_{name}"), (f"_{name}", name)):
                if written in vars(cls) and other not in vars(cls):
                    setattr(cls, other, vars(cls)[written])
        if not is_ours(cls.fit) and not hasattr(cls.fit, "converts"):
            cls.fit = converting(cls.fit)  # type: ignore[method-assign]

    def fit(self: R, features: Any, labels: Any) -> R:
        """Learn from labelled reference inputs, and return the ranker. By default there is nothing to learn.

        Where a subclass writes this, the callback calls it on every process, whenever the weights have changed.
        Whatever arrays the caller gives, the subclass gets float32 features and int64 labels, as tensors.

        Args:
            features: Shape (inputs, width); with `uses_earlier_layers`, a list of such, the penultimate layer first.
                From the callback they are on the CPU, and so are the layers that `measure` then gets.
            labels: The true classes, shape (inputs,). An unknown one is -1; the callback leaves those rows out.
        """
        return self

    def calibrate(self: R, features: Any, logits: Any, labels: Any) -> R:
        """Learn from labelled validation inputs, which must not be in the bank, and return the ranker.

        Later rankings then carry `fault_probability` and `drifted`, and settings left to the data are chosen.

        Args:
            features: As for `rank`.
            logits: As for `rank`.
            labels: The true classes, shape (inputs,). Rows labelled -1 or -100 are left out.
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
        self._warn_if_below_softmax()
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
    def measure(self, layers: list[Tensor], logits: Tensor | None, prediction: Tensor) -> Evidence:
        """Describe each input of a chunk of the pool, in a way that does not depend on the other inputs.

        All arguments are on one device and hold no NaN. A subclass gets copies, which it may change.

        Args:
            layers: The features, not normalised, each of shape (inputs, width), the penultimate layer first.
            logits: Shape (inputs, classes), in float64.
            prediction: The model's classes, shape (inputs,).

        Returns:
            Named tensors with one row for each input. With a `"score"` of shape (inputs,) among them, higher for a
            likelier fault, nothing more is needed. `"rival"`, `"ambiguity"` and `"atypicality"` go into the ranking.
        """

    def score(self, evidence: Evidence) -> Tensor:
        """Score a whole pool, higher for a likelier fault. By default it returns `evidence["score"]`.

        Args:
            evidence: What `measure` returned, for all inputs, on the CPU. It also has their `"prediction"`, and
                the model's `"log_odds"` against that class where there were logits.

        Returns:
            One number for each input.
        """
        if "score" not in evidence:
            name = type(self).__name__
            raise DuFPError(f'{name}.measure returned no "score". Return one, or write `{name}.score(evidence)`.')
        return evidence["score"]

    def signals(self, evidence: Evidence) -> Evidence:
        """The numbers, one for each input, from which fault probabilities are estimated and drift is judged.

        The model's own odds are always added. By default they are the ambiguity and atypicality, or else the score.

        Args:
            evidence: As for `score`.
        """
        names = [name for name in SHOWN_VALUES if name in evidence] or ["score"] * self.needs_features
        return {name: evidence[name] for name in names if name in evidence}

    def tune(self, validation: Validation | None) -> None:  # noqa: B027 - most rankers have nothing to tune
        """Choose whatever was left to validation data. `calibrate` and the callback call this.

        Args:
            validation: Has the ranker's `evidence` on that data, and its `faults`. `None` means: forget the last.
        """

    @property
    def chosen_settings(self) -> dict[str, float]:
        """The settings that `tune` chose, for the logs."""
        return {}

    _score, _signals = score, signals
    _needs_features, _needs_logits, _uses_earlier_layers = needs_features, needs_logits, uses_earlier_layers

    @property
    def _has_own_fit(self) -> bool:
        return type(self).fit is not Ranker.fit

    def _take(self, bank: Bank | None) -> None:
        """Take the callback's reference inputs, or none, and forget all that came from the last."""
        self._fitted_on = None
        self._learn_from(None)
        if bank is not None and self._has_own_fit:
            self._fit_on(bank)

    def _fit_on(self, bank: Bank) -> Tensor:
        """Call the subclass's ``fit`` on the bank's rows, in the reference data's order. Return their positions."""
        if bank.norms is None:
            raise DuFPError(
                f"{type(self).__name__}.fit needs the features as the model gave them, but this bank is from an older "
                "release, which kept only their directions. Leave out `bank=`, and set `reference=` to a DataLoader "
                "of labelled data, so that a new bank is built."
            )
        with same_on_every_process():
            positions, rows = bank.positions.sort(stable=True)
            layers = raw_layers(bank, rows, None if self.uses_earlier_layers else 1)
            self.fit(layers if self.uses_earlier_layers else layers[0], bank.labels[rows])
        self._fitted_on = bank
        return positions

    def _checked(self, features: Any, logits: Any) -> tuple[list[Tensor], Tensor]:
        outputs = as_outputs(logits)
        if outputs.ndim == 1 and self.needs_logits:
            raise DuFPError(f"{type(self).__name__} needs logits of shape (inputs, classes), not predicted classes.")
        if not self.needs_features:
            return [], outputs
        layers = as_layers(features)
        require_rows(len(layers[0]), outputs, "`logits`")
        return self._layers_used(layers, outputs), outputs

    def _layers_used(self, layers: Sequence[Tensor], outputs: Tensor) -> list[Tensor]:
        return list(layers[: None if self.uses_earlier_layers else 1]) if self.needs_features else []

    def _working_device(self, device: torch.device) -> torch.device:
        """Apple GPUs have no float64, and what ``fit`` learnt from a bank is on the host."""
        return _CPU if device.type == "mps" or self._fitted_on is not None else device

    def _observe_all(self, layers: Sequence[Tensor], outputs: Tensor, device: torch.device | None = None) -> Evidence:
        layers = self._layers_used(layers, outputs)
        device = self._working_device(device or (layers[0] if layers else outputs).device)
        classes = max(outputs.shape[1:].numel(), 0 if self._bank is None else len(self._bank.classes))
        step = chunk_rows(sum(layer.shape[1] for layer in layers), classes)

        def chunk(layer: Tensor, at: int) -> Tensor:
            part = layer[at : at + step].to(device)
            return part if part.dtype == torch.float64 and not self._has_own_fit else part.float()

        with full_precision(device):
            return join(
                self._observe([chunk(layer, at) for layer in layers], outputs[at : at + step].to(device))
                for at in range(0, len(outputs), step)
            )

    def _observe(self, layers: list[Tensor], outputs: Tensor) -> Evidence:
        logits = outputs.double() if outputs.ndim == 2 else None
        evidence = {"prediction": outputs} if logits is None else from_logits(logits)
        prediction = evidence["prediction"]
        status = torch.zeros_like(prediction, dtype=torch.int8)
        if self._bank is not None:
            status.masked_fill_(self._bank.slots(prediction) < 0, NOT_IN_BANK)
        for finite in (prediction >= 0, *map(finite_rows, layers)):
            status.masked_fill_(~finite, NOT_FINITE)
        evidence |= {"prediction": prediction.int(), "status": status.cpu()}
        usable = (evidence["status"] == USABLE).nonzero()[:, 0]
        if len(usable) < len(status):
            # With no usable row, a stand-in is measured and dropped: every chunk must have the same columns.
            rows = (usable if len(usable) else usable.new_zeros(1)).to(status.device)
            fallback = 0 if self._bank is None else int(self._bank.classes[0])
            layers = [layer[rows].nan_to_num(0, 0, 0) for layer in layers]
            logits = None if logits is None else logits[rows].nan_to_num(0, 0)
            prediction = prediction[rows].masked_fill(status[rows] != USABLE, fallback)
        measured = call_on_copies(self.measure, layers, logits, prediction)
        measured = checked_evidence(measured, len(prediction), type(self).__name__)
        if len(usable) < len(status):
            measured = {name: spread(x[: len(usable)].cpu(), usable, len(status)) for name, x in measured.items()}
        return {name: values.cpu() for name, values in (evidence | measured).items()}

    def _scores(self, known: Evidence) -> Tensor:
        with full_precision(_CPU):
            return checked_scores(call_on_copies(self.score, dict(known)), len(known["status"]), type(self).__name__)

    def _conclude(self, evidence: Evidence, classes: int | None, quiet: bool = False) -> Ranking:
        name = type(self).__name__
        if not evidence:
            nothing = torch.empty(0, dtype=torch.int64)
            parts: dict[str, Any] = dict.fromkeys(SHOWN_VALUES, nothing.double())
            return Ranking(
                score=nothing.double(), prediction=nothing, rival=nothing, ranker=name, classes=classes, **parts
            )
        usable = evidence["status"] == USABLE
        known = evidence if usable.all() else select(evidence, usable)
        # The scores come first, so that their temporaries are gone before the other columns are widened.
        score = self._scores(known) if usable.any() else torch.empty(0, dtype=torch.float64)
        probability, drifted = self._estimate_faults(known) if usable.any() else (None, False)
        parts = {key: evidence[key].double() for key in SHOWN_VALUES if key in evidence}
        parts |= {key: evidence[key].long() for key in SHOWN_POSITIONS if key in evidence}
        ranking = Ranking(
            score=_among_all(score, usable, torch.inf),
            prediction=evidence["prediction"].long(),
            rival=evidence["rival"].long() if "rival" in evidence else torch.full(usable.shape, -1),
            confidence=evidence["log_odds"].neg().double().sigmoid_() if "log_odds" in evidence else None,
            fault_probability=None if probability is None else _among_all(probability, usable, 1.0),
            classes=classes,
            ranker=name,
            drifted=drifted,
            **parts,
        )
        if not quiet:
            self._warn_if_below_softmax()
            if drifted:
                warn(
                    "The pool has drifted from the validation data, so figures from that data, such as fault "
                    "probabilities and expected faults, are unreliable here. The order may be worse too. Label a "
                    "random sample to learn the fault rate."
                )
            if not usable.all():
                warn_unscored(evidence["status"], ranking.prediction)
        return ranking

    def _all_signals(self, evidence: Evidence) -> Evidence:
        return {name: evidence[name] for name in ("log_odds",) if name in evidence} | call_on_copies(
            self.signals, evidence
        )

    def _estimate_faults(self, known: Evidence) -> tuple[Tensor | None, bool]:
        """Return the fault probabilities, and whether the pool has drifted."""
        if (validation := self._validation) is None:
            return None, False
        with full_precision(_CPU):
            signals, usual = self._all_signals(known), self._all_signals(validation.evidence)
            drifted = has_drifted(
                signals,
                known["prediction"],
                usual,
                validation.evidence["prediction"],
                validation.labels[validation.usable],
            )
            if self._calibration is None or not self._calibration.applies_to(signals):
                return None, drifted
            return self._calibration.probability(signals), drifted

    def _learn_from(self, held_out: HeldOut | None) -> Evidence:
        """Tune and calibrate on ``held_out``, or forget both. Return what was observed of it."""
        self._held_out, self._validation, self._calibration, self._compared_with_softmax = held_out, None, None, False
        self.tune(None)
        if held_out is None or len(held_out.labels) == 0:
            return {}
        if not is_ours(self.tune):
            held_out = HeldOut(*copied([held_out.layers, held_out.outputs, held_out.labels]))
        validation = Validation(held_out, self._working_device(self._device), self._observe_all)
        with full_precision(validation.device):
            self.tune(validation)
            if validation.usable.any():
                self._validation = validation
                self._calibration = Calibration.fit(self._all_signals(validation.evidence), validation.faults)
        return dict(validation.observed)

    def _warn_if_below_softmax(self) -> None:
        """Once for each ranker, and on one process."""
        validation, name = self._validation, type(self).__name__
        if validation is None or validation.outputs.ndim != 2 or self._compared_with_softmax or self._warned_of_softmax:
            return
        self._compared_with_softmax = True
        softmax = gini(validation.outputs[validation.usable].double().softmax(1))
        apfds = clear_shortfall(self._scores(validation.evidence), softmax, validation.faults)
        self._warned_of_softmax = apfds is not None
        distributed = torch.distributed.is_available() and torch.distributed.is_initialized()
        if apfds is not None and not (distributed and torch.distributed.get_rank() > 0):
            cure = "`FusedDuFP()`, which weighs distances against softmax," if name != "FusedDuFP" else "`DeepGini()`"
            bank = self._fitted_on if self._bank is None else self._bank
            unequal = bank is not None and bank.counts.max() > _VERY_UNEQUAL * bank.counts.min()
            cause = "The bank's classes are very unequal, which often causes this. " if unequal else ""
            warn(
                f"On the validation data, {name} is clearly worse than plain softmax uncertainty: its APFD, the score "
                f"of how early the faults come, is {apfds[0]:.2f} against DeepGini's {apfds[1]:.2f}. "
                f"{cause}Use {cure} as the ranker."
            )


def _among_all(values: Tensor, usable: Tensor, fill: float) -> Tensor:
    return values if len(values) == len(usable) else values.new_full(usable.shape, fill).masked_scatter_(usable, values)
