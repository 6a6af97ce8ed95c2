"""Working out, from one recorded step, where a model's features and logits are."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from lightning_dufp.arrays import are_probabilities, log_of_probabilities, two_sided
from lightning_dufp.capture import earlier
from lightning_dufp.capture.recorder import HeadCall, Path, Recorder, ancestors, is_flat
from lightning_dufp.errors import DuFPError

_SET_LAYER = "Set `layer=` to the module whose output is the penultimate feature."


@dataclass(frozen=True)
class Request:
    """What the user named. ``earlier`` is None to have the earlier layers chosen."""

    head: str | None = None
    layer: str | None = None
    earlier: tuple[str, ...] | None = ()


@dataclass(frozen=True)
class LogitSource:
    """A tensor in a module's output, for when the head's own output is not the logits."""

    module: str
    path: Path
    probabilities: bool


@dataclass(frozen=True)
class Wiring:
    head: str | None
    layer: str | None
    earlier: tuple[str, ...]
    source: LogitSource | None

    @property
    def feature(self) -> str:
        return f"the input of {self.head!r}" if self.layer is None else f"the output of {self.layer!r}"

    @property
    def watched(self) -> set[str]:
        names = (self.head, self.layer, *self.earlier, self.source.module if self.source else None)
        return {name for name in names if name is not None}


@dataclass(eq=False)
class Captured:
    layers: list[Tensor]
    logits: Tensor

    def __len__(self) -> int:
        return len(self.logits)


def discover(seen: Recorder, request: Request, modules: dict[str, nn.Module]) -> Wiring:
    head = seen.head
    if head is None and request.layer is None:
        raise DuFPError(
            f"No classifier head{f' {request.head!r}' if request.head else ''} ran in the step. {_SET_LAYER}"
        )
    if head is not None and request.head is None:
        _refuse_several_heads(seen, head)
    source = _find_logits(seen, request, modules)
    keeps_head = head is not None and (source is None or request.layer is None)
    head_name = head.name if head is not None and keeps_head else None
    layers = request.earlier
    if layers is None:
        depth = (
            seen.depths[head_name] - 1
            if request.layer is None and head_name
            else seen.depths.get(request.layer or "", 0)
        )
        rows = len(head.output) if head is not None else None
        once = {
            name: at
            for name, at in seen.depths.items()
            if seen.calls[name] == 1 and name in seen.pooled and rows in (None, len(seen.pooled[name]))
        }
        layers = earlier.choose(once, depth)
    return Wiring(head_name, request.layer, layers, source)


def _returned(seen: Recorder, inner: str) -> tuple[str, dict[Path, Tensor]]:
    """The outermost module around ``inner`` that returned (B, C) tensors, and those tensors."""
    ended = list(seen.flat_outputs)
    later = ended[ended.index(inner) + 1 :] if inner in ended else []
    name = next((name for name in ancestors(inner) if name in later and seen.flat_outputs[name]), None)
    if name is None:
        return "", {}
    tensors = seen.flat_outputs[name]
    return name, {path: x for path, x in tensors.items() if path[-1:] == ("logits",)} or tensors


def _refuse_several_heads(seen: Recorder, head: HeadCall) -> None:
    returned = _returned(seen, head.name)[1].values()
    others = [name for name, ref in seen.unused_outputs.items() if any(ref() is x for x in returned)]
    if others := [name for name in dict.fromkeys(head.siblings + others) if name != head.name]:
        raise DuFPError(f"The model has several heads: {[*others, head.name]}. Set `head=` to the classifier's.")


def _agree(first: Tensor, second: Tensor) -> bool:
    finite = first.isfinite().all(1)
    return first.shape == second.shape and torch.allclose(first[finite], second[finite], rtol=0.02, atol=0.02)


def _find_logits(seen: Recorder, request: Request, modules: dict[str, nn.Module]) -> LogitSource | None:
    """Return None if the head's output is the logits."""
    head = seen.head
    if head is not None and not is_flat(head.output):
        return _pooled_logits(seen, head, modules[head.name])
    if head is not None and request.head is not None:
        return None
    module, returned = _returned(seen, head.name if head is not None else request.layer or "")
    options = {path: x.detach().flatten(1).float() for path, x in returned.items()}
    if head is not None:
        logits = head.output.flatten(1).float()
        forms = (logits, logits.softmax(1), logits.log_softmax(1), logits.sigmoid())
        options = {path: x for path, x in options.items() if not _agree(head.input.flatten(1).float(), x)}
        if not options or any(_agree(form, x) for form in forms for x in options.values()):
            return None
        options = {path: x for path, x in options.items() if x.shape == logits.shape} or options
        final = next(iter(options.values()))
        rescaled = final.shape == logits.shape and torch.equal(final.argmax(1), logits.argmax(1))
        if request.layer is None and not (rescaled and len(options) == 1):
            raise DuFPError(f"The model's output is not that of {head.name!r}, its last weighted module. {_SET_LAYER}")
    if len(options) != 1:
        raise DuFPError(
            f"The model returns {len(options)} tensors of shape (batch, classes), so its logits are unknown. "
            "Set `head=` to the module that gives them."
        )
    ((path, values),) = options.items()
    return LogitSource(module, path, _looks_normalised(values))


def _looks_normalised(values: Tensor) -> bool:
    return bool(((values >= 0) & (values <= 1)).all()) if values.shape[1] == 1 else are_probabilities(values)


def _pooled_logits(seen: Recorder, head: HeadCall, module: nn.Module) -> LogitSource:
    """The head ran on every pixel or token; something after it must have pooled them."""
    classes = head.output.shape[-1] if isinstance(module, nn.Linear) else head.output.shape[1]
    ended = list(seen.flat_outputs)
    for name in reversed(ended[ended.index(head.name) + 1 :]):
        for path, values in seen.flat_outputs[name].items():
            if values.flatten(1).shape == (len(head.output), classes):
                return LogitSource(name, path, _looks_normalised(values.flatten(1)))
    raise DuFPError(
        f"The head {head.name!r} gives an output of shape {tuple(head.output.shape)}: one for each pixel or token. "
        "DuFP ranks classifiers with one class for each input. If the model is one, pool inside its `forward`, "
        "or set `head=`."
    )


def extract(seen: Recorder, wiring: Wiring, modules: dict[str, nn.Module]) -> Captured:
    for name in sorted(wiring.watched):
        if seen.calls[name] != 1:
            raise DuFPError(
                f"The module {name!r} ran {seen.calls[name]} times in one step, so its rows cannot be matched to "
                "the inputs. Call it once on the whole batch (no test-time augmentation), or set `layer=` and `head=`."
            )
    if (source := wiring.source) is None:
        assert seen.head is not None
        logits = seen.head.output.flatten(1)
    else:
        logits = seen.flat_outputs[source.module][source.path].detach().flatten(1).clone()
    if wiring.layer is None:
        assert seen.head is not None
        feature = _head_input(seen.head, modules[seen.head.name], logits)
    elif (feature_or_none := seen.layer_output) is None or feature_or_none.ndim < 2:
        raise DuFPError(f"{wiring.layer!r} gives no tensor of shape (batch, ...). {_SET_LAYER}")
    else:
        feature = feature_or_none
    if source is not None and source.probabilities:
        logits = logits.cpu() if logits.is_mps else logits
        logits = logits.double().logit(1e-15) if logits.shape[1] == 1 else log_of_probabilities(logits)
    layers = [feature.flatten(1), *(seen.pooled.get(name) for name in wiring.earlier)]
    for name, layer in zip((wiring.layer or wiring.head or "", *wiring.earlier), layers, strict=True):
        if layer is None or len(layer) != len(logits):
            raise DuFPError(f"{name!r} does not give one row for each of the {len(logits)} inputs. {_SET_LAYER}")
    on_host = logits.is_mps or feature.is_mps
    return Captured(
        [x.cpu() if on_host else x for x in layers if x is not None], two_sided(logits.cpu() if on_host else logits)
    )


def _head_input(head: HeadCall, module: nn.Module, logits: Tensor) -> Tensor:
    if is_flat(head.output):
        return head.input
    if not isinstance(module, nn.Linear):
        return head.input.flatten(2).mean(2)
    # Decoder models keep one token's logits. Where no token matches, they were averaged.
    inputs, outputs = head.input.flatten(1, -2), head.output.flatten(1, -2)
    matches, token = (outputs == logits[:, None]).all(2).int().max(1)
    return torch.where(
        matches[:, None] == 1, inputs[torch.arange(len(inputs), device=inputs.device), token], inputs.mean(1)
    )
