"""One explored step, arranged for the questions that discovery asks of it."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from torch import Tensor

from lightning_dufp.arrays import two_sided
from lightning_dufp.capture import trees
from lightning_dufp.capture.extraction import numbers
from lightning_dufp.capture.modules import ancestors
from lightning_dufp.capture.recorder import Seen, is_flat
from lightning_dufp.capture.trees import Path

T = TypeVar("T")


def narrow(options: Sequence[T], *tests: Callable[[T], bool]) -> list[T]:
    """Apply each test that leaves something."""
    for test in tests:
        options = [option for option in options if test(option)] or options if len(options) > 1 else options
    return list(options)


def width(scores: Tensor) -> int:
    return max(scores.shape[1], 2)


def agreement(classes: Tensor, scores: Tensor) -> float:
    same = len(classes) == len(scores) and classes.cpu() == two_sided(scores).argmax(1).cpu()
    return float(same.float().mean()) if isinstance(same, Tensor) else 0.0


class Explored:
    """
    Attributes:
        last: Each module's last call, in the order in which they ended.
        weighted: The weighted modules among them.
        returned: The numbers that the step returned, apart from the batch's own.
        scores: Those of them that could be class scores.
    """

    def __init__(self, seen: Seen) -> None:
        self.last = {name: calls[-1] for name, calls in sorted(seen.calls.items(), key=lambda item: item[1][-1].turn)}
        weighted = [name for name, call in self.last.items() if call.output is not None and call.given is not None]
        self.weighted = [name for name in weighted if not set(ancestors(name)) & set(weighted)]
        given = {id(x) for x in trees.tensors(seen.batch).values()}
        returned = [(path, leaf) for path, leaf in trees.leaves(seen.result) if id(leaf) not in given]
        self.originals = dict(returned)
        self.returned = {path: x for path, leaf in returned if (x := numbers(leaf)) is not None and x.numel()}
        floats = {path: seen.unsqueezed(x, least=2) for path, x in self.returned.items() if x.is_floating_point()}
        self.scores = {path: x.flatten(1) for path, x in floats.items() if is_flat(x)}

    def output(self, name: str) -> Tensor:
        return next(iter(self.last[name].flat.values()))

    def around(self, inner: str) -> tuple[str, dict[Path, Tensor]]:
        """The outermost module around ``inner`` that gave tensors of shape (rows, width), and those tensors."""
        for name in ancestors(inner):
            if (call := self.last.get(name)) is not None and call.turn > self.last[inner].turn and call.flat:
                return name, call.flat
        return "", {}
