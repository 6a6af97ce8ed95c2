"""One batch's features and scores, a row for each input, from what its step did."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from lightning_dufp import compat
from lightning_dufp.arrays import two_sided
from lightning_dufp.capture import trees
from lightning_dufp.capture.logits import as_logits, mean_of_passes, rounding
from lightning_dufp.capture.recorder import Call, Seen, is_flat
from lightning_dufp.capture.trees import Path
from lightning_dufp.capture.wiring import Captured, Wiring
from lightning_dufp.errors import DuFPError

SET_LAYER = "Set `layer=` to the module whose output is the last feature before the classes."
_MAX_MATCHED_ROWS = 2048


class NotRunError(DuFPError):
    """A module that should give features or logits did not run."""


def numbers(leaf: object) -> Tensor | None:
    """A leaf as a tensor with rows, if it is one."""
    if isinstance(leaf, np.ndarray) or trees.is_column(leaf):
        array = np.array(leaf)
        leaf = torch.from_numpy(array) if array.dtype.kind in "bif" else None
    is_dense = isinstance(leaf, Tensor) and not leaf.is_nested and leaf.layout == torch.strided
    return trees.plain(leaf) if isinstance(leaf, Tensor) and is_dense else None


def _returned(tree: object, path: Path | None) -> Tensor | None:
    if path is None:
        return None
    try:
        if (values := numbers(trees.at(tree, path))) is not None:
            return values
    except (LookupError, TypeError):
        pass
    raise DuFPError("The step returns its classes or scores for some batches and not for others. Return them for all.")


def extract(seen: Seen, wiring: Wiring, modules: Mapping[str, nn.Module]) -> Captured:
    if seen.error is not None:
        raise DuFPError(f"DuFP could not read what a module gave ({seen.error}). {SET_LAYER}") from seen.error
    optional = wiring.source.module if wiring.source and wiring.heads else None
    for name in sorted(wiring.wanted.names - {optional}):
        if not seen.ran(name):
            raise NotRunError(f"The module {name!r} did not run in the step. Set `layer=` and `head=` to ones that do.")
    source = wiring.source
    sources = [call.flat[source.path] for call in seen.ran(source.module) if source.path in call.flat] if source else []
    result = seen.result
    classes, scores = (_returned(result, path) for path in (wiring.returned.classes, wiring.returned.scores))
    classes = None if classes is None else classes.flatten()
    heads = [[call.output for call in seen.ran(name) if call.output is not None] for name in wiring.heads]
    heads = [[two_sided(x.flatten(1)) for x in calls] for calls in heads if calls and all(map(is_flat, calls))]
    if scores is not None:
        scores = seen.unsqueezed(scores)
        scores = scores.reshape(-1, 1 if scores.ndim < 2 else scores.shape[1:].numel())
    if not (heads or sources or scores is not None):
        raise NotRunError(f"The step gave no class scores after {wiring.feature}. Set `head=` to the classifier's.")

    last = next(([x] for x in (scores, classes) if x is not None), None) or sources or heads[0]
    rows = sum(map(len, last))
    if len(last) > 1 and trees.likely_rows(seen.batch) != rows:
        rows = len(last[0])
    folder = _Folder(rows, heads[0] if heads else [], next(iter(sources), None) if scores is None else scores)

    # A model may sort its rows, and put only its result back in order.
    results = sources or ([] if scores is None else [scores])
    is_paired = len(heads) == 1 and len(heads[0]) == len(results)
    orders = [_order_of(*pair) for pair in zip(results, heads[0], strict=True)] if is_paired else []
    if is_paired and sources and scores is not None and len(results) == 1 and orders[0] is None:
        orders = [_order_of(scores, heads[0][0])]

    def in_order(calls: list[Tensor]) -> list[Tensor]:
        pairs = zip(calls, orders if len(orders) == len(calls) else [None] * len(calls), strict=True)
        return [x if order is None or len(order) != len(x) else x[order] for x, order in pairs]

    outputs = [mean_of_passes(torch.cat([folder(in_order(calls), "the head") for calls in heads]))] if heads else []
    outputs += [mean_of_passes(folder(sources, "the model"))] if sources else []
    outputs += [] if scores is None else [scores.to(outputs[0].device if outputs else scores.device, copy=True)]
    if wiring.layer is None:
        later = sources or outputs[-1:]
        parts = [
            folder(in_order(_head_inputs(seen.ran(name), modules[name], later)), repr(name)) for name in wiring.inputs
        ]
        views = torch.cat(parts, 2) if len(parts) > 1 else parts[0]
    else:
        views = folder(
            in_order([_layer_output(call, wiring.layer) for call in seen.ran(wiring.layer)]), repr(wiring.layer)
        )
    passes = max(folder.count(calls) for calls in (*heads, sources, outputs[:1]))

    layers = [views, *(folder(_pooled(seen, name), repr(name)) for name in wiring.earlier)]
    for name, layer in zip((wiring.layer or "", *wiring.earlier), layers, strict=True):
        is_repeated = bool(name) and len(layer) not in (1, passes)
        if is_repeated and not all(torch.allclose(view, layer[0], equal_nan=True) for view in layer[1:]):
            raise DuFPError(
                f"The module {name!r} ran {len(layer)} times for each input, and the head {passes}, so the model "
                "uses it in several places. Set `layer=` to a module that runs once in each pass."
            )
    return Captured(
        [_one_view(layer, wiring.view) for layer in layers],
        outputs,
        None if classes is None else classes.to(outputs[0].device, copy=True),
        _returned(seen.batch, wiring.returned.echo),
        views if passes > 1 else None,
    )


def _one_view(views: Tensor, view: int | None) -> Tensor:
    if len(views) == 1 or (view is not None and view < len(views)):
        return views[view or 0 if len(views) > 1 else 0]
    return views.mean(0)


class _Folder:
    """Folds a module's calls to (passes, rows, width), be they passes in turn, parts of the batch, or one stack."""

    def __init__(self, rows: int, head: Sequence[Tensor], later: Tensor | None) -> None:
        self._rows = rows
        self._interleaved = len(head) == 1 and self.count(head) > 1 and self._is_interleaved(head[0], later)

    def count(self, calls: Sequence[Tensor]) -> int:
        return sum(map(len, calls)) // max(self._rows, 1)

    def __call__(self, calls: Sequence[Tensor], what: str) -> Tensor:
        total, rows = sum(map(len, calls)), self._rows
        if total == 0 or total % rows or len({x.shape[1:] for x in calls}) > 1:
            raise DuFPError(
                f"For {rows} inputs, {what} gives {total} rows, so they cannot be matched. If the model pools them "
                "later, set `layer=` to a module after the pooling."
            )
        joined = calls[0] if len(calls) == 1 else torch.cat(list(calls))
        if self._interleaved and len(calls) == 1:
            return joined.unflatten(0, (rows, -1)).transpose(0, 1)
        return joined.unflatten(0, (-1, rows))

    def _is_interleaved(self, stacked: Tensor, later: Tensor | None) -> bool:
        """Whether each input's views lie together, as ten-crop has them. The right layout explains the result."""
        if len(stacked) % self._rows:
            return False
        p = stacked.float().softmax(1)
        layouts = p.unflatten(0, (-1, self._rows)), p.unflatten(0, (self._rows, -1)).transpose(0, 1)
        if later is None or two_sided(later).shape != layouts[0].shape[1:]:
            misfit = [x.var(0).sum() for x in layouts]
        else:
            result = as_logits(later, rounding(later)).float().softmax(1).to(p.device)
            misfit = [(x.mean(0) - result).square().sum() for x in layouts]
        return bool(misfit[1] < misfit[0])


def _order_of(result: Tensor, head: Tensor) -> Tensor | None:
    """The head's row for each row of ``result``, where they are not in the same order."""
    if result.shape != head.shape or not 1 < len(head) <= _MAX_MATCHED_ROWS:
        return None
    result, head = result.float().to(head.device), head.float()
    tolerance, columns = 1e-6, slice(0, 8)
    order = own = torch.arange(len(head), device=head.device)
    for form in (head, head.softmax(1), head.log_softmax(1)):
        # Without waiting for the device: an order counts only if it explains every row, and the given one does not.
        in_place = (result - form).abs().amax(1) <= tolerance
        if head.is_cpu and in_place.all():
            return None
        gaps, nearest = torch.cdist(result[:, columns], form[:, columns], p=1).min(1)
        order = torch.where((gaps <= tolerance).all() & ~in_place, nearest, order)
    return None if head.is_cpu and torch.equal(order, own) else order


def _layer_output(call: Call, name: str) -> Tensor:
    output = next(iter(call.flat.values()), None) if call.output is None else call.output
    if output is None or output.ndim < 2:
        raise DuFPError(f"{name!r} gives no tensor of shape (batch, ...). {SET_LAYER}")
    return output.flatten(1)


def _pooled(seen: Seen, name: str) -> list[Tensor]:
    return [call.pooled for call in seen.ran(name) if call.pooled is not None]


def _head_inputs(calls: Sequence[Call], module: nn.Module, later: Sequence[Tensor]) -> list[Tensor]:
    results = later if len(later) == len(calls) else [None] * len(calls)
    return [
        _head_input(call.given, call.output, module, result)
        for call, result in zip(calls, results, strict=True)
        if call.given is not None and call.output is not None
    ]


def _head_input(given: Tensor, output: Tensor, module: nn.Module, result: Tensor | None) -> Tensor:
    if is_flat(output):
        return given.flatten(1)
    if isinstance(module, compat.Convolution):
        return given.flatten(2).mean(2)
    # Decoder models keep one token's logits. Where no token matches, they were averaged.
    inputs, outputs = given.flatten(1, -2), output.flatten(1, -2)
    if result is None or result.shape != outputs.shape[::2]:
        return inputs.mean(1)
    result = result.to(outputs.device)[:, None]
    forms = outputs, outputs.softmax(2), outputs.log_softmax(2)
    matches, token = torch.stack([(form == result).all(2) for form in forms]).any(0).int().max(1)
    return torch.where(
        matches[:, None] == 1, inputs[torch.arange(len(inputs), device=inputs.device), token], inputs.mean(1)
    )
