"""Ways to run a model on a batch, outside Lightning's loop."""

import inspect
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

from pytorch_lightning import LightningModule

from lightning_dufp.capture import trees
from lightning_dufp.capture.arguments import Arguments, Part
from lightning_dufp.capture.batches import LABEL_KEYS
from lightning_dufp.capture.modules import ancestors
from lightning_dufp.capture.recorder import Seen
from lightning_dufp.capture.trees import Path
from lightning_dufp.capture.wiring import Wiring

_LIBRARIES = ("pytorch_lightning", "lightning", "torch", "lightning_dufp")
_WHOLE = Part(())
_THE_BATCH = Arguments((_WHOLE,))


class Kind(Enum):
    MODULE = "module"  # A call of the model or of a part of it, which has none of a step's side effects.
    FORWARD = "forward"  # The same, for a `forward` that was called by name.
    STEP = "step"
    CUSTOM = "custom"  # The user's `forward=`.


@dataclass(frozen=True)
class Route:
    """With ``live``, the modules keep the training flags that they have now. Otherwise they evaluate."""

    kind: Kind
    name: str = ""
    arguments: Arguments = _THE_BATCH
    live: bool = False

    def __str__(self) -> str:
        return {Kind.CUSTOM: "`forward=`", Kind.STEP: f"`{self.name}`"}.get(self.kind, f"`{self.name or 'forward'}`")

    @property
    def decides(self) -> bool:
        """Whether it returns predictions. Steps for labelled batches return losses and figures."""
        return self.kind is Kind.STEP and self.name == "predict_step"

    def adapted(self, batch: object, labelled: object, labels: Path | None) -> list["Route"]:
        """This route, which takes batches like ``batch``, for batches like ``labelled``."""
        return [replace(self, arguments=made) for made in self.arguments.adapted(batch, labelled, labels)]

    def to_json(self) -> dict[str, object]:
        return {"kind": self.kind.value, "name": self.name, "arguments": self.arguments.to_json(), "live": self.live}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Route":
        return cls(Kind(stored["kind"]), stored["name"], Arguments.from_json(stored["arguments"]), stored["live"])


def overrides(owner: object, method: str) -> bool:
    """Whether the user wrote ``method``, in either namespace."""
    home = next((kind for kind in type(owner).__mro__ if method in vars(kind)), None)
    return home is not None and home.__module__.split(".")[0] not in _LIBRARIES


def _inputs(batch: object) -> object:
    if isinstance(batch, Mapping):
        return {key: Part((key,)) for key in batch if key not in LABEL_KEYS}
    return Part((0,)) if isinstance(batch, list | tuple) and trees.children(batch) else _WHOLE


def forward_routes(module: LightningModule, batch: object) -> Iterator[Route]:
    if overrides(module, "forward"):
        yield Route(Kind.FORWARD, "", Arguments((inputs := _inputs(batch),)))
        if isinstance(inputs, dict):
            yield Route(Kind.FORWARD, "", Arguments((), inputs))


def plain_routes(module: LightningModule, seen: Seen, wiring: Wiring) -> list[Route]:
    """The calls around the head that a step made with the batch's own parts, and then guesses at ``forward``."""
    inner = wiring.layer if wiring.layer is not None else wiring.heads[-1]
    calls = [(name, call.arguments) for name in (*ancestors(inner), inner) for call in seen.ran(name)]
    routes = [Route(Kind.MODULE, name, arguments) for name, arguments in calls if arguments is not None][:2]
    made = [route.arguments for route in routes if not route.name]
    return routes + [route for route in forward_routes(module, seen.batch) if route.arguments not in made]


def step_route(module: LightningModule, name: str, batch: object = _WHOLE) -> Route:
    parameters = list(inspect.signature(getattr(module, name)).parameters.values())[1:]
    needed = sum(p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters)
    indices = needed or int(any(p.kind is p.VAR_POSITIONAL for p in parameters))  # batch_idx and dataloader_idx
    return Route(Kind.STEP, name, Arguments((batch, *[0] * indices)))


def predict_routes(module: LightningModule, labelled: object) -> list[Route]:
    inputs = _inputs(labelled)
    forms = (_WHOLE, inputs, [inputs]) if overrides(module, "predict_step") else ()
    return [step_route(module, "predict_step", form) for form in forms]


def other_routes(module: LightningModule, labelled: object) -> Iterator[Route]:
    """A step for labelled batches comes first, because it holds whatever preprocessing they need."""
    yield from (step_route(module, name) for name in ("validation_step", "test_step") if overrides(module, name))
    yield from predict_routes(module, labelled)
    yield from forward_routes(module, labelled)
    if overrides(module, "training_step") and module.automatic_optimization:
        yield step_route(module, "training_step")
