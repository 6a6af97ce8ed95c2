"""A hook such as ``on_predict_batch_start`` can change a batch in place. The bank's inputs then need the same."""

from collections.abc import Callable, Sequence
from contextlib import suppress

from pytorch_lightning import Trainer

from lightning_dufp.capture import trees
from lightning_dufp.capture.randomness import seeded
from lightning_dufp.trainer.reference.routes import overrides

Hook = Callable[[object], object]


def owners(trainer: Trainer, hook: str) -> list[object]:
    """The user's callbacks and module that have ``hook``, in the order in which Lightning calls them."""
    everyone = (*trainer.callbacks, trainer.lightning_module)  # type: ignore[attr-defined]
    return [owner for owner in everyone if overrides(owner, hook)]


def differs(before: object, after: object) -> bool:
    """Parts that a hook only adds, such as a time stamp, do not count."""
    theirs = trees.tensors(after)
    return any(not trees.equal(x, theirs.get(path, x)) for path, x in trees.tensors(before).items())


def explaining(hooks: Sequence[Hook], before: object, after: object) -> list[int] | None:
    """The places of the hooks that turn ``before`` into ``after``, or None if running them again does not."""
    batch, places = trees.clone(before), []
    for place, hook in enumerate(hooks):
        earlier = trees.clone(batch)
        with suppress(Exception), seeded():
            hook(batch)
        places += [place] if differs(earlier, batch) else []
    return None if differs(batch, after) else places
