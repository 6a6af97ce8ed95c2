"""Which of the modules that ran are the classifier's heads."""

from collections.abc import Callable, Collection, Sequence

import torch
from torch import Tensor

from lightning_dufp.arrays import two_sided
from lightning_dufp.capture.explored import Explored, agreement, narrow, width
from lightning_dufp.capture.logits import follows
from lightning_dufp.capture.trees import Path
from lightning_dufp.errors import DuFPError

# Gives the parts of the step's result that change when the named module's output does.
Influence = Callable[[str], Collection[Path]]


def find_heads(step: Explored, span: int, influence: Influence | None) -> list[str]:
    """Several are returned only if the step combines them."""
    if not step.weighted or not step.last[step.weighted[-1]].flat:
        return step.weighted[-1:]
    ends = [name for name in step.weighted if step.last[name].flat and not _is_consumed(step, name)]
    outer = [x for name in ends for x in step.around(name)[1].values()]
    options = _by_width(step, ends, span, outer)
    if len(options) > 1 and len({two_sided(step.output(name)).shape for name in options}) == 1:
        options, are_combined = _by_result(step, options, outer, influence)
        if are_combined:
            return options
    if len(options) > 1:
        raise DuFPError(f"The model has several heads: {options}. Set `head=` to the classifier's.")
    return options


def _reaches(step: Explored, name: str, results: Sequence[Tensor]) -> bool:
    return any(follows(result, step.output(name)) for result in results)


def _by_width(step: Explored, ends: list[str], span: int, outer: list[Tensor]) -> list[str]:
    """The heads with the likeliest number of classes. Where no labels tell, those whose scores come out."""
    widths, last, returned = {name: width(step.output(name)) for name in ends}, ends[-1], [*step.scores.values()]
    if not span:
        options = [name for name in ends if _reaches(step, name, returned or outer)]
        return options or [name for name in ends if widths[name] == widths[last]]
    best = min((size for size in widths.values() if size >= span), default=widths[last])
    options = [name for name in ends if widths[name] == best]
    if best != widths[last] and _reaches(step, last, [*returned, *outer]):
        tests = (lambda name: widths[name] == span, lambda name: _reaches(step, name, returned))
        return narrow([*options, last], *tests, lambda name: _reaches(step, name, outer), lambda name: name != last)
    return options


def _by_result(
    step: Explored, options: list[str], outer: list[Tensor], influence: Influence | None
) -> tuple[list[str], bool]:
    """Of heads with one shape, those that the result comes from, and whether it comes from them together."""
    size = width(step.output(options[0]))
    for results in (step.scores.values(), outer):
        if results := [x for x in results if width(x) == size]:
            if not (found := [name for name in options if _reaches(step, name, results)]):
                return options, True
            options = found
    stacked = torch.stack([two_sided(step.output(name)) for name in options]).float()
    returned = {path: x.flatten() for path, x in step.returned.items() if not x.is_floating_point()}
    classes = returned.values()
    if influence is not None and returned:  # Heads often agree on a batch, so its classes alone cannot tell.
        changed = {name: influence(name) for name in options}
        behind = [[name for name in options if path in changed[name]] for path in returned]
        if len(most := max(behind, key=len)) > 1 or len({name for names in behind for name in names}) == 1:
            return most, len(most) > 1
    means = stacked.mean(0), stacked.softmax(2).mean(0)
    alone = [name for name in options if any(agreement(x, step.output(name)) == 1 for x in classes)]
    fits_mean = any(agreement(x, mean) == 1 for x in classes for mean in means)
    if bool((stacked == stacked[0]).all()) or (fits_mean and len(alone) != 1):
        return options, True
    return alone or options, False


def _is_consumed(step: Explored, name: str) -> bool:
    """Whether a later weighted module takes this one's output, perhaps after a function of it."""
    call, size = step.last[name], step.output(name).shape[1]
    later = [step.last[other] for other in step.weighted if step.last[other].turn > call.turn]
    return any(
        other.given is not None and other.given_original is not call.given_original and size in other.given.shape[1:]
        for other in later
    ) or any(not other.flat for other in later)


def distinct_inputs(step: Explored, heads: Sequence[str]) -> tuple[str, ...]:
    """Heads may share their input, and an adapter's second matrix reads only what its first made of it."""
    makers = {id(x): step.last[name] for name in step.weighted for x in step.last[name].originals}
    firsts = {id(step.last[name].given_original): name for name in reversed(heads)}
    return tuple(
        name
        for name in heads
        if firsts[key := id(step.last[name].given_original)] == name
        if key not in makers or id(makers[key].given_original) not in firsts
    )
