"""Working out, from one explored step, where a model's features and logits are.

Shapes and the identity of tensors decide wherever they can, so that the answer does not depend on the batch.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lightning_dufp import compat
from lightning_dufp.arrays import two_sided
from lightning_dufp.capture import earlier, trees
from lightning_dufp.capture.explored import Explored, agreement, narrow, width
from lightning_dufp.capture.extraction import SET_LAYER, NotRunError, numbers
from lightning_dufp.capture.heads import Influence, distinct_inputs, find_heads
from lightning_dufp.capture.logits import are_probabilities, follows, rounding
from lightning_dufp.capture.recorder import Call, Seen, is_flat
from lightning_dufp.capture.trees import Path
from lightning_dufp.capture.wiring import Output, Request, Returned, Wiring
from lightning_dufp.errors import DuFPError


class NoHeadError(NotRunError):
    """Nothing that could be a classifier ran."""


def discover(
    seen: Seen, request: Request, modules: Mapping[str, nn.Module], span: int, influence: Influence | None = None
) -> Wiring:
    """``span`` is the fewest classes that the labels allow, or 0 where none were seen."""
    if seen.error is not None:
        raise DuFPError(f"DuFP could not read what a module gave ({seen.error}). {SET_LAYER}") from seen.error
    for argument, name in (("head", request.head), *(("layer", x) for x in (request.layer, *(request.earlier or ())))):
        if name is not None and not seen.ran(name):
            raise NotRunError(f"The module {name!r} did not run in the step. Set `{argument}=` to one that does.")
    return with_earlier(_Finder(seen, request, modules, span).wiring(influence), seen, request.earlier)


def with_earlier(wiring: Wiring, seen: Seen, names: Sequence[str] | None, unfit: Collection[str] = ()) -> Wiring:
    """Add the earlier layers ``names``, or choose them among those that are not ``unfit``."""
    names = _choose_earlier(seen, wiring, unfit) if names is None else names
    return replace(wiring, earlier={name: seen.axes.get(name, earlier.Axes()) for name in names})


def _choose_earlier(seen: Seen, wiring: Wiring, unfit: Collection[str]) -> tuple[str, ...]:
    calls = seen.ran(wiring.layer if wiring.layer is not None else wiring.inputs[0])
    feature = next((x for x in (calls[0].output, *calls[0].flat.values()) if x is not None), None)
    depths = {
        name: found[0].depth
        for name, found in sorted(seen.calls.items(), key=lambda item: item[1][0].turn)
        if len(found) == len(calls) and name not in unfit
        if found[0].pooled is not None and feature is not None and len(found[0].pooled) == len(feature)
    }
    return earlier.choose(depths, calls[0].depth - (wiring.layer is None))


class _Finder:
    def __init__(self, seen: Seen, request: Request, modules: Mapping[str, nn.Module], span: int) -> None:
        self._seen, self._request, self._modules, self._span = seen, request, modules, span
        self._step = Explored(seen)

    def wiring(self, influence: Influence | None) -> Wiring:
        request = self._request
        heads = [request.head] if request.head is not None else find_heads(self._step, self._span, influence)
        if not heads and request.layer is None:
            cure = "If the step runs a model that is kept elsewhere, make it an attribute of the LightningModule."
            raise NoHeadError(
                "No classifier head (the layer that gives the class scores) ran in the step. "
                + (SET_LAYER if self._seen.calls else cure)
            )
        output = self._step.last[heads[-1]].output if heads else None
        if heads and output is None:
            raise DuFPError(f"{heads[-1]!r} does not turn a tensor into class scores. Set `head=` to one that does.")
        if output is not None and not is_flat(output):
            return self._pooled_later(heads[-1], output)
        logits = None if output is None else output.flatten(1)
        source = None if request.head is not None else self._source(heads, logits)
        final = logits if source is None else self._step.last[source.module].flat[source.path]
        scores = self._returned_scores(heads, final, single=logits is not None and logits.shape[1] == 1)
        final = final if scores is None else self._step.scores.get(scores, final)
        if final is None:
            raise DuFPError("The model returns no tensor of shape (batch, classes). Set `head=` to the classifier's.")
        layer = request.layer
        # Where the class scores are computed by a function, the last weighted module belongs to the features.
        if logits is not None and (width(final) != width(logits) or (layer is not None and self._feeds(heads, layer))):
            layer, heads = layer if layer is not None else self._last_feature(final), []
            source = (
                source if source and width(self._step.last[source.module].flat[source.path]) == width(final) else None
            )
            if source is None and scores is None:
                raise DuFPError(f"Nothing after {layer!r} gives class scores. Set `layer=` to an earlier module.")
        inputs = () if layer is not None else distinct_inputs(self._step, heads)
        return Wiring(tuple(heads), inputs, layer, {}, source, self._returned_classes(final, scores))

    def _feeds(self, heads: Sequence[str], layer: str) -> bool:
        return self._request.head is None and self._step.last[heads[-1]].turn <= self._step.last[layer].turn

    def _fits(self, size: int, other: int) -> bool:
        """Whether ``size`` is likelier than ``other`` to be the number of classes."""
        return size >= self._span and (other < self._span or size < other)

    def _is_feature(self, values: Tensor, original: object, heads: Sequence[str]) -> bool:
        """Models and steps often return an embedding, or another head's scores, beside the logits."""
        first = min((self._seen.ran(name)[0].turn for name in heads), default=0)
        made = [
            call
            for name, call in self._step.last.items()
            if call.turn < first or name in set(self._step.weighted) - {*heads}
        ]
        layer = self._step.last.get(self._request.layer) if self._request.layer is not None else None
        if any(original is x for call in (*made, *filter(None, [layer])) for x in call.originals):
            return True
        given = [x.flatten(1) for name in heads if (x := self._step.last[name].given) is not None]
        return any(
            x.shape == values.shape and x.shape[1] > 1 and bool((_cosine(x, values) > 0.9999).all()) for x in given
        )

    def _best(self, options: Mapping[Path, Tensor], logits: Tensor | None) -> Path | None:
        """Of tensors that come after ``logits``, the one that holds the class scores, if any does."""
        paths = [path for path, x in options.items() if logits is None or width(x) == width(logits)]
        if not paths and logits is not None:
            fitting = [path for path, x in options.items() if self._fits(width(x), width(logits)) and x.shape[1] > 1]
            paths = [path for path in fitting if not _is_top_k(options[path])]
            if self._request.layer is not None and not paths:
                paths = [path for path, x in options.items() if not _is_top_k(x) and x.shape[1] >= max(self._span, 2)]
        paths = narrow(paths, lambda path: path[-1:] == ("logits",), lambda path: width(options[path]) == self._span)
        if len(paths) > 1 and logits is not None and width(options[paths[0]]) == width(logits):
            own = two_sided(logits).argmax(1)
            return max(paths, key=lambda path: (follows(options[path], logits), agreement(own, options[path])))
        if len(paths) > 1 and not any(all(follows(options[b], options[a]) for b in paths) for a in paths):
            raise DuFPError(
                f"The model returns {len(paths)} tensors of shape (batch, classes), so its logits are unknown. "
                "Return only the logits, or put them in a dict under the key 'logits'."
            )
        return next(iter(paths), None)

    def _source(self, heads: Sequence[str], logits: Tensor | None) -> Output | None:
        module, flat = self._step.around(heads[-1] if heads else self._request.layer or "")
        call = self._step.last.get(module) if flat else None
        pairs = zip(flat.items(), call.originals, strict=True) if call else ()
        options = {path: x for (path, x), original in pairs if not self._is_feature(x, original, heads)}
        if len(heads) > 1:  # One head's own scores are not the result of all.
            options = {
                k: x for k, x in options.items() if not any(follows(x, self._step.output(name)) for name in heads)
            }
        path = self._best(options, logits)
        return None if path is None else Output(module, path)

    def _returned_scores(self, heads: Sequence[str], logits: Tensor | None, single: bool) -> Path | None:
        options = {
            path: x
            for path, x in self._step.scores.items()
            if not self._is_feature(x, self._step.originals[path], heads)
        }
        passes = [x for name in heads for call in self._seen.ran(name) for x in call.originals]
        if sum(any(self._step.originals[path] is x for x in passes) for path in options) > 1:
            return None  # It returns each pass or each head, and leaves the deciding to someone else.
        if self._request.head is not None and logits is not None:
            options = {path: x for path, x in options.items() if width(x) == width(logits)}
        if logits is not None and logits.shape[1] > 1:
            options = {path: x for path, x in options.items() if x.shape[1] > 1}
        if logits is not None:
            options = self._deciding(options, logits)
        if (path := self._best(options, logits)) is not None or not single or logits is None:
            return path
        flat = {path: x for path, x in self._step.returned.items() if x.ndim == 1 and x.is_floating_point()}
        return next((path for path, x in flat.items() if len(passes) > 1 and _rises_with(x, logits)), None)

    def _deciding(self, options: Mapping[Path, Tensor], logits: Tensor) -> dict[Path, Tensor]:
        """Sorted scores decide nothing. Probabilities that were adjusted outrank the raw logits beside them."""
        others = {path: x for path, x in options.items() if not follows(x, logits)}
        in_order = two_sided(logits).sort(1, descending=True).values
        kept = {path: x for path, x in options.items() if path not in others or not follows(x, in_order)}
        modules = [self._step.output(name) for name in self._step.weighted if self._step.last[name].flat]
        adjusted = {
            path: x
            for path, x in others.items()
            if path in kept and x.shape == logits.shape and are_probabilities(x, rounding(x))
            if ((x > 0) & (x < 1)).any() and not any(follows(x, output) for output in modules)
        }
        classes = [x.flatten() for x in self._step.returned.values() if not x.is_floating_point()]
        merits = {path: max((agreement(c, x) for c in classes), default=0) for path, x in kept.items()}
        return {path: x for path, x in adjusted.items() if merits[path] == max(merits.values())} or kept

    def _returned_classes(self, logits: Tensor, scores: Path | None) -> Returned:
        """A step often returns the batch's labels or ids too, so a copy of those is not taken for its classes."""
        rows = {len(logits), trees.likely_rows(self._seen.batch)}
        options = {
            path: x.flatten()
            for path, x in self._step.returned.items()
            if path != scores and x.numel() in rows and (x.ndim or x.numel() == 1)
            if not x.is_floating_point() or (x.ndim and width(logits) == 2 and bool(((x == 0) | (x == 1)).all()))
        }
        given = {path: x for path, leaf in trees.leaves(self._seen.batch) if (x := numbers(leaf)) is not None}

        def echo(path: Path) -> Path | None:
            values = options[path].cpu()
            same = (key for key, x in given.items() if x.numel() == len(values) and (x.flatten().cpu() == values).all())
            return next(same, None)

        def merit(path: Path) -> tuple[float, bool]:
            return agreement(options[path], logits), echo(path) is None

        paths = [path for path in options if echo(path) is None or agreement(options[path], logits) == 1]
        best = max(paths, key=merit, default=None)
        return Returned(scores, best, None if best is None else echo(best))

    def _last_feature(self, final: Tensor) -> str:
        """The innermost name of the last tensor that a module gave before the class scores."""
        names = [
            name
            for name, call in self._step.last.items()
            if len(call.flat) == 1
            and len(output := self._step.output(name)) == len(final)
            and width(output) != width(final)
        ]
        tensor = self._step.last[names[-1]].originals[0]
        return next(name for name in names if self._step.last[name].originals[0] is tensor)

    def _pooled_later(self, head: str, output: Tensor) -> Wiring:
        """The head ran on every pixel or token; something after it must have pooled them."""
        layer, call = self._request.layer, self._step.last[head]
        shape = len(output), output.shape[1 if isinstance(self._modules[head], compat.Convolution) else -1]
        later: list[tuple[str, Call]] = [item for item in reversed(self._step.last.items()) if item[1].turn > call.turn]
        outputs = [(Output(name, path), x) for name, after in later for path, x in after.flat.items()]
        source, final = next((item for item in outputs if item[1].shape == shape), (None, None))
        scores = next((path for path, x in self._step.scores.items() if x.shape == shape), None)
        if final is None and scores is None and layer is not None:  # The named layer feeds a function.
            source = self._source([], None)
            final = None if source is None else self._step.last[source.module].flat[source.path]
            scores = self._returned_scores([], final, single=False)
        if (final := final if scores is None else self._step.scores[scores]) is None:
            raise DuFPError(
                f"The last weighted module, {head!r}, gives an output of shape {tuple(output.shape)}: one for each "
                "pixel or token. DuFP ranks classifiers with one class for each input. If the model is one, pool "
                f"inside its `forward`. If its classes come from a function: {SET_LAYER}"
            )
        heads = (head,) if layer is None else ()
        return Wiring(heads, heads, layer, {}, source, self._returned_classes(final, scores))


def _cosine(first: Tensor, second: Tensor) -> Tensor:
    return F.cosine_similarity(first.float().cpu(), second.float().cpu()).nan_to_num(1)


def _is_top_k(scores: Tensor) -> bool:
    """Few rows can be sorted by chance, but then they sum to 1 or hold negative values."""
    values = scores.float()
    is_sorted = bool((values.diff(dim=1) <= 0).all())
    return is_sorted and (values.numel() > 16 or bool((values >= 0).all() and (values.sum(1) < 0.9999).any()))


def _rises_with(values: Tensor, logits: Tensor) -> bool:
    if len(values) != len(logits):
        return False
    pair = torch.stack([values.float().cpu(), logits[:, -1].float().sigmoid().cpu()])
    return bool((pair[0] - pair[1]).abs().mean() < 0.1 or (len(values) > 4 and pair.corrcoef()[0, 1] > 0.8))
