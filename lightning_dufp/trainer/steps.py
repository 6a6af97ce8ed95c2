"""Standing around one of the user's own steps, inside Lightning's loop and after every callback's hook."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from pytorch_lightning import Trainer

from lightning_dufp.capture import trees
from lightning_dufp.capture.randomness import RandomState
from lightning_dufp.capture.recorder import Seen
from lightning_dufp.capture.tap import Tap

Step = Callable[..., Any]


class Intercept:
    """Runs ``around(method, *args)`` in place of the next call of a method, and is gone before that call starts."""

    def __init__(self, owner: object, name: str, around: Step) -> None:
        self._owner, self._name, self._around = owner, name, around
        self._covered, self._method = vars(owner).get(name), getattr(owner, name)
        self._is_armed = True
        setattr(owner, name, self)

    def __call__(self, *args: object, **kwargs: object) -> object:
        was_armed = self._is_armed
        self.remove()
        method = partial(self._method, **kwargs)
        return self._around(method, *args) if was_armed else method(*args)

    def remove(self) -> None:
        self._is_armed = False
        attributes = vars(self._owner)
        while isinstance(top := attributes.get(self._name), Intercept) and not top._is_armed:
            if top._covered is None:
                del attributes[self._name]
            else:
                attributes[self._name] = top._covered

    def __reduce__(self) -> tuple[object, ...]:
        """A copy of the Trainer gets the plain method."""
        return partial, (getattr(type(self._owner), self._name), self._owner)


@dataclass(eq=False)
class Observed:
    """A step as Lightning ran it. ``batch`` is as it was before the step, and ``extras`` are the other arguments."""

    seen: Seen
    batch: object
    extras: tuple[object, ...]
    was_random: bool


def watch(
    trainer: Trainer, tap: Tap, step: Step, args: tuple[object, ...], closely: bool = False, training: bool = False
) -> Observed:
    """Run the step to its end. ``closely`` keeps all that is needed to repeat it."""
    parts = trees.shallow_copy(args[0])
    batch = trees.clone(parts) if closely else parts
    state = RandomState() if closely else None
    try:
        tap.begin(args[0], closely, training)
        returned = step(*args)
    finally:
        tap.unhook()
    seen = tap.stop(returned)
    if trainer.strategy.model is not trainer.lightning_module and seen.ran(""):
        seen.calls[""].pop()  # DDP runs a step as a call of the module.
        if not seen.calls[""]:
            del seen.calls[""]
    seen.batch = parts
    return Observed(seen, batch, args[1:], state is not None and state.has_moved())


def is_spot(batch_idx: int) -> bool:
    """The batches that the checks look at: the first few, and then fewer and fewer."""
    return batch_idx < 3 or batch_idx & (batch_idx - 1) == 0
