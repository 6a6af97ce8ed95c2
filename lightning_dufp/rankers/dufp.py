"""DuFP, as in Li et al., "When Ambiguity Meets Atypicality" (ASE 2026). ``docs/method.md`` has the steps."""

import math
from numbers import Real
from typing import Literal

import torch
from torch import Tensor

from lightning_dufp.arrays import finite_rows, unit_rows
from lightning_dufp.bank.core import Bank
from lightning_dufp.errors import DuFPError, log, warn
from lightning_dufp.metrics.functional import apfd
from lightning_dufp.rankers.banked import BankRanker
from lightning_dufp.rankers.densities import DENSITIES, Density, require_density
from lightning_dufp.rankers.evidence import Evidence, chunk_rows, join
from lightning_dufp.rankers.validation import Validation

DEFAULT_ALPHA, DEFAULT_LAM = 0.3, 0.2
ALPHA_GRID = (0.1, 0.2, 0.3, 0.5, 1.0, 1.5, 2.0, 3.0)
LAM_GRID = (0.0, 0.001, 0.01, 0.02, 0.05, *(step / 10 for step in range(1, 11)))
MIN_FAULTS_TO_TUNE = 30


def neighbour_counts(bank: Bank, alpha: float) -> list[int]:
    """k for each class: its size times alpha over the root of the bank's size, rounded half to even."""
    eta = alpha / len(bank) ** 0.5
    return [min(max(round(count * eta), 1), count) for count in bank.counts.tolist()]


def _min_max(values: Tensor) -> Tensor:
    return (values - values.min()).div_(values.max() - values.min() + 1e-12)


def _mix(evidence: Evidence, lam: float) -> Tensor:
    return _min_max(evidence["ambiguity"]).mul_(1 - lam).add_(_min_max(evidence["atypicality"]).mul_(lam))


def _setting(name: str, value: float | str, allowed: str, low: float, high: float) -> float | Literal["auto"]:
    if value == "auto":
        return "auto"
    if isinstance(value, Real) and not isinstance(value, bool) and low <= value <= high:
        return float(value)
    raise DuFPError(f"`{name}` must be {allowed} or 'auto', not {value!r}.")


class DuFP(BankRanker):
    """Ranks inputs by how ambiguous and how atypical they are, judged by class densities in feature space.

    Args:
        alpha: Sets the number of neighbours, ``k = n_class * alpha / sqrt(N)``. ``"auto"`` picks it on validation data.
        lam: The weight of atypicality against ambiguity. ``"auto"`` picks it on validation data.
        backend: ``"auto"``, ``"faiss"`` or ``"torch"``. All are exact.
        density: ``"knn"``, or ``"kde"``, ``"gaussian"``, ``"gmm"`` or ``"vmf"`` as in the paper's ablation.
        half: Store the bank in float16.
        max_per_class: Keep at most so many reference inputs of each class.

    Example:
        >>> bank = torch.tensor([[1.0, 0.0], [1.0, 0.1], [0.0, 1.0], [0.1, 1.0]])
        >>> pool = torch.tensor([[1.0, 0.05], [0.2, 1.0]])
        >>> DuFP().fit(bank, [0, 0, 1, 1]).rank(pool, [0, 0]).order
        tensor([1, 0])
    """

    needs_logits = False

    def __init__(
        self,
        alpha: float | Literal["auto"] = DEFAULT_ALPHA,
        lam: float | Literal["auto"] = DEFAULT_LAM,
        backend: str = "auto",
        *,
        density: str = "knn",
        half: bool = False,
        max_per_class: int | None = None,
    ) -> None:
        super().__init__(backend, half=half, max_per_class=max_per_class)
        self.alpha = _setting("alpha", alpha, "a positive number", math.ulp(0), 1e9)
        self.lam = _setting("lam", lam, "a number from 0 to 1", 0, 1)
        require_density(density)
        self.density = density
        self._estimator: Density | None = None
        self._tuned: dict[str, float] | None = None

    @property
    def alpha_(self) -> float:
        """The alpha in use."""
        return (self._tuned or {}).get("alpha", DEFAULT_ALPHA) if self.alpha == "auto" else self.alpha

    @property
    def lam_(self) -> float:
        """The lambda in use."""
        return (self._tuned or {}).get("lam", DEFAULT_LAM) if self.lam == "auto" else self.lam

    @property
    def chosen_settings(self) -> dict[str, float]:
        return {name: getattr(self, f"{name}_") for name in ("alpha", "lam") if getattr(self, name) == "auto"}

    def measure(self, layers: list[Tensor], logits: Tensor | None, prediction: Tensor) -> Evidence:
        bank, index = self.bank, self.index(layers[0].device)
        slots = bank.slots(prediction.cpu())
        if self.density != "knn":
            return self._components(self._log_densities(layers[0], [self.alpha_])[0], slots)
        ks = neighbour_counts(bank, self.alpha_)
        found = index.predicted_and_rival(unit_rows(layers[0]), slots, ks)
        pair = torch.stack([slots, found.rival], 1)
        # log f + log n, in which the class's size cancels.
        support = torch.tensor(ks).double().log()[pair] - index.width * found.radius.log()
        own, rival = bank.positions[found.nearest].int().unbind(1)
        return self._from_support(support, pair) | {"nearest_predicted": own, "nearest_rival": rival}

    def _from_support(self, support: Tensor, pair: Tensor) -> Evidence:
        bank = self.bank
        return {
            "ambiguity": support[:, 1] - support[:, 0],
            "atypicality": bank.counts.double().log()[pair[:, 0]] - support[:, 0],
            "rival": bank.classes[pair[:, 1]].int(),
        }

    def _components(self, log_density: Tensor, slots: Tensor) -> Evidence:
        support = log_density + self.bank.counts.double().log()
        pair = torch.stack([slots, support.scatter(1, slots[:, None], -torch.inf).argmax(1)], 1)
        return self._from_support(support.gather(1, pair), pair)

    def _log_densities(self, features: Tensor, alphas: list[float]) -> Tensor:
        """log f(z | c) as (alphas, inputs, classes). One search for the largest k serves every alpha."""
        bank, queries = self.bank, unit_rows(features)
        if self.density != "knn":
            self._estimator = self._estimator or DENSITIES[self.density](bank.layers[0].split(bank.counts.tolist()))
            return self._estimator.log_density(queries).cpu().expand(len(alphas), -1, -1)
        ks = torch.tensor([neighbour_counts(bank, alpha) for alpha in alphas])
        radii = self.index(features.device).radii(queries, ks)
        return (ks.double() / bank.counts).log()[:, None] - features.shape[1] * radii.log()

    def score(self, evidence: Evidence) -> Tensor:
        if "auto" in (self.alpha, self.lam) and self._tuned is None:
            self._keep_defaults("there is no labelled validation data outside the bank")
        return _mix(evidence, self.lam_)

    def _keep_defaults(self, cause: str) -> None:
        self._tuned = {}
        warn(f"DuFP cannot choose its 'auto' settings: {cause}. It keeps alpha={self.alpha_} and lam={self.lam_}.")

    def tune(self, validation: Validation | None) -> None:
        self._estimator = self._tuned = None
        if validation is None or "auto" not in (self.alpha, self.lam):
            return
        features, outputs = validation.layers[0], validation.outputs
        prediction = outputs.argmax(1) if outputs.ndim == 2 else outputs
        slots = self.bank.slots(prediction)
        usable = (slots >= 0) & finite_rows(features)
        features, slots, faults = features[usable], slots[usable], (prediction != validation.labels)[usable]
        if (count := int(faults.sum())) < MIN_FAULTS_TO_TUNE:
            self._keep_defaults(f"the validation data has too few faults ({count}; it takes {MIN_FAULTS_TO_TUNE})")
            return
        # The defaults come first, so that they win a tie.
        alphas = [DEFAULT_ALPHA, *ALPHA_GRID] if self.alpha == "auto" else [self.alpha]
        lams = [DEFAULT_LAM, *LAM_GRID] if self.lam == "auto" else [self.lam]
        step = chunk_rows(features.shape[1], len(alphas) * len(self.bank.classes))
        chunks = [
            [self._components(density, own) for density in self._log_densities(part.to(validation.device), alphas)]
            for part, own in zip(features.split(step), slots.split(step), strict=True)
        ]
        evidence = {alpha: join(chunk[i] for chunk in chunks) for i, alpha in enumerate(alphas)}
        results = {(a, lam): float(apfd(_mix(evidence[a], lam), faults)) for a in alphas for lam in lams}
        alpha, lam = max(results, key=results.__getitem__)
        self._tuned = {"alpha": alpha, "lam": lam}
        log.info("DuFP chose alpha=%s and lam=%s on %d validation faults.", alpha, lam, count)
