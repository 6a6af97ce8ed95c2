"""The callback's arguments, checked."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, TypeVar

from pytorch_lightning import LightningModule
from torch import Tensor

from lightning_dufp import compat
from lightning_dufp.bank.core import Storage
from lightning_dufp.capture.batches import Getter
from lightning_dufp.capture.wiring import Request
from lightning_dufp.errors import DuFPError
from lightning_dufp.files import PathLike
from lightning_dufp.rankers import DeepGini, Ranker, driver

E = TypeVar("E", bound=Enum)


class Reference(Enum):
    TRAIN = "train"
    TRAIN_EPOCH = "train_epoch"
    VALIDATION = "validation"
    LOADER = "loader"


class BankFor(Enum):
    BOTH = "both"
    BEST = "best"
    LAST = "last"


def _choice(argument: str, value: object, options: Sequence[E], other: str = "") -> E:
    for option in options:
        if isinstance(value, str) and value == option.value:
            return option
    raise DuFPError(f"`{argument}` must be {', '.join(repr(x.value) for x in options)}{other}, not {value!r}.")


@dataclass(eq=False)
class Settings:
    ranker: Ranker
    compare: Sequence[Ranker]
    reference: str | Iterable[Any]
    layer: str | Sequence[str] | None
    head: str | None
    bank: PathLike | None
    dirpath: PathLike | None
    labels: Getter | None
    ids: Getter | Sequence[Any] | None
    forward: Callable[[LightningModule, Any], object] | None
    class_names: Sequence[str] | None
    preview: Callable[[Any], Any] | None
    report: bool
    keep_features: bool
    bank_for: str
    probe: bool
    sketch: bool
    source: Reference = field(init=False)
    weights: BankFor = field(init=False)
    rankers: dict[str, Ranker] = field(init=False)  # By name, the main one first.

    def __post_init__(self) -> None:
        loader = isinstance(self.reference, Iterable) and not isinstance(self.reference, str | Tensor)
        named = [source for source in Reference if source is not Reference.LOADER]
        self.source = Reference.LOADER if loader else _choice("reference", self.reference, named, " or a DataLoader")
        self.weights = _choice("bank_for", self.bank_for, list(BankFor))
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
        if len({driver.storage_of(ranker) for ranker in self.bank_rankers} - {self.storage, Storage()}) > 0:
            raise DuFPError("Compared rankers share one bank. Set `half` and `max_per_class` on the first alone.")
        if len(self._layers) > 1 and not self.wants_earlier_layers:
            raise DuFPError("Only FusedDuFP reads several layers. Name one in `layer=`, or use ranker=FusedDuFP().")
        if self.class_names is not None:
            self.class_names = [str(name) for name in self.class_names]

    @property
    def _layers(self) -> tuple[str, ...]:
        names = [self.layer] if isinstance(self.layer, str) else self.layer or ()
        if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
            raise DuFPError("`layer` must be a module's name, as in `model.named_modules()`, or a list of names.")
        return tuple(map(compat.plain_name, names))

    @property
    def bank_rankers(self) -> list[Ranker]:
        return [ranker for ranker in self.rankers.values() if driver.needs_bank(ranker)]

    @property
    def storage(self) -> Storage:
        return next((driver.storage_of(ranker) for ranker in self.bank_rankers), Storage())

    @property
    def wants_earlier_layers(self) -> bool:
        return any(driver.uses_earlier_layers(ranker) for ranker in self.rankers.values())

    @property
    def request(self) -> Request:
        layers = self._layers
        named = not self.wants_earlier_layers or (len(layers) > 0 and not isinstance(self.layer, str))
        return Request(
            self.head and compat.plain_name(self.head),
            layers[0] if layers else None,
            layers[1:] if named else None,
        )
