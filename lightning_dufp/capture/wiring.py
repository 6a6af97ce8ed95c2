"""Where a model's features and logits are."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from torch import Tensor

from lightning_dufp.capture.earlier import Axes
from lightning_dufp.capture.logits import decide
from lightning_dufp.capture.recorder import Wanted
from lightning_dufp.capture.trees import Path


@dataclass(frozen=True)
class Request:
    """What the user named. ``earlier`` is None to have the earlier layers chosen."""

    head: str | None = None
    layer: str | None = None
    earlier: tuple[str, ...] | None = ()
    axes: Mapping[str, Axes] = field(default_factory=dict)  # Of earlier layers, where a bank has settled them.

    @property
    def feature(self) -> str | None:
        named = self.layer is not None or self.head is not None
        return Wiring((), (self.head or "",), self.layer, {}).feature if named else None


@dataclass(frozen=True)
class Output:
    module: str
    path: Path


@dataclass(frozen=True)
class Returned:
    """Places in what a step returns: its class scores, its classes, and the batch's part that those may only echo."""

    scores: Path | None = None
    classes: Path | None = None
    echo: Path | None = None


@dataclass(frozen=True)
class Wiring:
    """
    Attributes:
        heads: The modules whose outputs, averaged, are the logits, unless something later changes them.
        inputs: The heads whose inputs, side by side, are the feature. It is empty if ``layer`` gives the feature.
        source: The output of a module around the heads.
        view: Of several passes, the one whose features count. None takes their mean.
    """

    heads: tuple[str, ...]
    inputs: tuple[str, ...]
    layer: str | None
    earlier: Mapping[str, Axes]
    source: Output | None = None
    returned: Returned = Returned()
    view: int | None = None

    @property
    def feature(self) -> str:
        if self.layer is not None:
            return f"the output of {self.layer!r}"
        return f"the input of {' and '.join(map(repr, self.inputs))}"

    @property
    def head(self) -> str | None:
        return next(iter(self.heads), None)

    @property
    def wanted(self) -> Wanted:
        return Wanted(self.heads, self.layer, self.earlier, [self.source.module] if self.source else [])

    def for_modules(self) -> "Wiring":
        """For a call of the same modules that is not the step in which they were found."""
        return replace(self, returned=Returned(), view=None)


@dataclass(eq=False)
class Captured:
    """One batch. ``outputs`` are its class scores on their way from the head to the step's result."""

    layers: list[Tensor]
    outputs: list[Tensor]
    classes: Tensor | None = None  # What the step returned as its classes.
    echo: Tensor | None = None
    views: Tensor | None = None  # (passes, rows, width), if the head ran on each input more than once.

    def __len__(self) -> int:
        return len(self.layers[0])

    @property
    def width(self) -> int:
        """The number of classes."""
        return max(self.outputs[-1].shape[1], 2)

    @cached_property
    def logits(self) -> Tensor:
        return decide(self.outputs)
