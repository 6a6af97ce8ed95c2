"""A *mirror* is a route that gives, in the sandbox, what the user's step gave in Lightning's loop."""

from dataclasses import dataclass, replace
from enum import Enum

import torch
from torch import Tensor

from lightning_dufp.capture import trees
from lightning_dufp.capture.arguments import Arguments, Part
from lightning_dufp.capture.recorder import Seen
from lightning_dufp.capture.trees import Path
from lightning_dufp.capture.wiring import Captured, Wiring
from lightning_dufp.trainer.checks import agreement
from lightning_dufp.trainer.reference.routes import Kind, Route, plain_routes
from lightning_dufp.trainer.reference.sandbox import Sandbox
from lightning_dufp.trainer.reference.trials import TRIAL_ROWS, Trial, attempt
from lightning_dufp.trainer.steps import Observed


class Likeness(Enum):
    EXACT = "exact"
    SAME_INPUT = "same input"  # The model gets the same input, but its weights or its randomness differ.


@dataclass(eq=False)
class Mirror:
    """
    Attributes:
        route: It takes batches like ``batch``.
        view: The step's pass that it equals, if there were several.
        same_logits: Whether it gives the step's logits too.
        subset: Its run on the batch's rows ``rows`` alone, where that could be made.
        skips_work: Whether the step prepares its inputs, and the route does not.
    """

    route: Route
    likeness: Likeness
    batch: object
    view: int | None = None
    same_logits: bool = True
    subset: Trial | None = None
    rows: Tensor | None = None
    same_weights: bool = True
    head: str | None = None
    skips_work: bool = False

    def routes(self, labelled: object, labels: Path | None) -> list[Route]:
        return self.route.adapted(self.batch, labelled, labels)


def find_mirror(
    box: Sandbox, observed: Observed, captured: Captured, wiring: Wiring, step: str | None
) -> Mirror | None:
    """A call with no side effects if one will do. Otherwise the ``step`` itself, if it is given and repeatable."""
    wiring, near, by_luck = replace(wiring, earlier={}), None, None
    for route in plain_routes(box.module, observed.seen, wiring):
        mirror = _compare(
            box, replace(route, live=step is not None and not observed.was_random), observed, captured, wiring
        )
        if mirror is not None and mirror.skips_work:
            by_luck = by_luck or mirror
        elif mirror is not None and mirror.likeness is Likeness.EXACT:
            return mirror
        else:
            near = near or mirror
    if step is not None and not observed.was_random:
        mirror = _compare(box, own_step(step, observed), observed, captured, wiring)
        if mirror is not None and mirror.likeness is Likeness.EXACT:
            # Passes that are only views of the input share the bank of the plain input.
            is_averaged = near is not None and captured.views is not None and near.same_weights
            return replace(near, subset=mirror.subset, rows=mirror.rows) if near and is_averaged else mirror
    return near or (None if step is None else by_luck)


def _skips_work(trial: Seen, real: Seen) -> bool:
    """Whether a module that the trial gave the batch's own parts got computed ones from the step.

    That work may have changed nothing in this batch, and yet fill a missing value in another.
    """

    def is_direct(seen: Seen) -> bool:
        return any(call.arguments is not None for name, calls in seen.calls.items() if real.ran(name) for call in calls)

    return is_direct(trial) and not is_direct(real)


def own_step(name: str, observed: Observed) -> Route:
    return Route(Kind.STEP, name, Arguments((Part(()), *observed.extras)), live=True)


def _compare(box: Sandbox, route: Route, observed: Observed, captured: Captured, wiring: Wiring) -> Mirror | None:
    """A few rows in another order come first: they cost little, and show that rows stay apart."""
    count, real = len(captured), observed.seen
    few = torch.arange(count).flip(0)[:: -(-count // (TRIAL_ROWS // 2))]
    subset = trees.take_rows(observed.batch, few, count) if count > 1 else None
    first = None if subset is None else attempt(box, route, subset, wiring)
    near = None
    for rows in (few, torch.arange(count)) if first is not None else (torch.arange(count),):
        trial = first if rows is few else attempt(box, route, observed.batch, wiring)
        if trial is None:
            break
        allowed = agreement.tolerance(box.device, captured.layers[0], *captured.outputs)
        views = [captured.layers[0]] if captured.views is None else [captured.layers[0], *captured.views]
        errors = [agreement.error(trial.captured.layers[0], view.cpu()[rows]) for view in views]
        same_weights = trial.seen.signature == real.signature
        mirror = Mirror(route, Likeness.SAME_INPUT, observed.batch, same_logits=False, same_weights=same_weights)
        mirror.head, mirror.skips_work = wiring.head, captured.views is None and _skips_work(trial.seen, real)
        if same_weights and min(errors) <= allowed:
            view = None if errors[0] <= allowed else errors.index(min(errors)) - 1
            same_logits = agreement.logits_error(trial.captured.logits, captured.logits.cpu()[rows]) <= allowed
            return replace(mirror, likeness=Likeness.EXACT, view=view, same_logits=same_logits, subset=first, rows=few)
        if real.entry is not None and trial.seen.entry is not None and trial.seen.entry_module == real.entry_module:
            entry = real.entry.cpu()[rows] if len(real.entry) == count else real.entry
            if agreement.error(trial.seen.entry[:, None], entry[:, None]) <= allowed or captured.views is not None:
                near = mirror
                if observed.was_random or not same_weights or captured.views is not None:
                    break  # That explains the difference, so more rows would show nothing new.
    return near
