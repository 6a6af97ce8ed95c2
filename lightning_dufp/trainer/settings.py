"""The callback's arguments, checked."""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from lightning_dufp.bank.core import Storage
from lightning_dufp.capture.batches import Getter
from lightning_dufp.capture.wiring import Request
from lightning_dufp.errors import DuFPError
from lightning_dufp.files import PathLike
from lightning_dufp.rankers import DeepGini, Ranker
from lightning_dufp.rankers.banked import BankRanker

REFERENCES = ("train", "train_epoch", "validation")


@dataclass(eq=False)
class Settings:
    ranker: Ranker
    compare: Sequence[Ranker]
    reference: Any
    layer: str | Sequence[str] | None
    head: str | None
    bank: PathLike | None
    dirpath: PathLike | None
    labels: Getter | None
    ids: Any
    forward: Callable[..., Any] | None
    class_names: Sequence[str] | None
    preview: Callable[[Any], Any] | None
    report: bool
    keep_features: bool
    rankers: dict[str, Ranker] = field(init=False)  # By name, the main one first.

    def __post_init__(self) -> None:
        loader = isinstance(self.reference, Iterable) and not isinstance(self.reference, str | Tensor)
        if not loader and not (isinstance(self.reference, str) and self.reference in REFERENCES):
            raise DuFPError(
                f"`reference` must be {', '.join(map(repr, REFERENCES))} or a DataLoader, not {self.reference!r}."
            )
        rankers = [self.ranker, *self.compare]
        for ranker in rankers:
            if not isinstance(ranker, Ranker):
                raise DuFPError(
                    f"{ranker!r} is not a ranker. Pass an instance such as DuFP(), and several in `compare=`."
                )
        if not any(isinstance(ranker, DeepGini) for ranker in rankers):
            rankers.append(DeepGini())
        self.rankers = {}
        for ranker in rankers:
            twins = sum(type(other) is type(ranker) for other in self.rankers.values())
            self.rankers[type(ranker).__name__ + (f"_{twins + 1}" if twins else "")] = ranker
        if len({ranker._storage for ranker in self.bank_rankers} - {self.storage, Storage()}) > 0:
            raise DuFPError("Compared rankers share one bank. Set `half` and `max_per_class` on the first alone.")
        if len(self._layers) > 1 and not self.wants_earlier_layers:
            raise DuFPError("Only FusedDuFP reads several layers. Name one in `layer=`, or use ranker=FusedDuFP().")
        if self.dirpath is not None and "://" in os.fspath(self.dirpath):
            raise DuFPError(f"`dirpath` must be a local folder, not {self.dirpath}.")
        if self.class_names is not None:
            self.class_names = [str(name) for name in self.class_names]

    @property
    def _layers(self) -> tuple[str, ...]:
        names = [self.layer] if isinstance(self.layer, str) else self.layer or ()
        if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
            raise DuFPError("`layer` must be a module's name, as in `model.named_modules()`, or a list of names.")
        return tuple(name.replace("_orig_mod.", "") for name in names)

    @property
    def bank_rankers(self) -> list[BankRanker]:
        return [ranker for ranker in self.rankers.values() if isinstance(ranker, BankRanker)]

    @property
    def storage(self) -> Storage:
        return next((ranker._storage for ranker in self.bank_rankers), Storage())

    @property
    def wants_earlier_layers(self) -> bool:
        return any(ranker._uses_earlier_layers for ranker in self.rankers.values())

    @property
    def source(self) -> str:
        return self.reference if isinstance(self.reference, str) else "loader"

    @property
    def request(self) -> Request:
        layers = self._layers
        named = not self.wants_earlier_layers or (len(layers) > 0 and not isinstance(self.layer, str))
        return Request(
            self.head and self.head.replace("_orig_mod.", ""),
            layers[0] if layers else None,
            layers[1:] if named else None,
        )
