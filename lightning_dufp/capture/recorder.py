"""Forward hooks that note what ran in one step."""

import difflib
import inspect
import weakref
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields, is_dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from lightning_dufp.capture.earlier import pool
from lightning_dufp.errors import DuFPError

Path = tuple[str | int, ...]  # The keys that lead to a tensor inside a module's output.


class StepDone(BaseException):
    """Ends a step of ours once the logits exist. A user's ``except Exception`` must not catch it."""


def named_modules(model: nn.Module) -> dict[str, nn.Module]:
    """By the names that they have when not compiled. The model itself is ""."""
    return {
        ".".join(part for part in name.split(".") if part != "_orig_mod"): module
        for name, module in model.named_modules()
        if not isinstance(module, torch.jit.ScriptModule)
    }


def require_module(name: str, modules: Collection[str], argument: str) -> None:
    if name not in modules:
        endings = [other for other in modules if other.endswith(f".{name}")]
        near = dict.fromkeys(endings + difflib.get_close_matches(name, modules, n=5, cutoff=0.4))
        hint = [other for other in near or list(modules)[-5:] if other]
        raise DuFPError(f"The model has no module {name!r}. Set `{argument}=` to one that it has, such as {hint}.")


def ancestors(name: str) -> list[str]:
    parts = name.split(".")
    return [".".join(parts[:length]) for length in range(len(parts))] if name else []


def tensors_in(value: Any, path: Path = ()) -> dict[Path, Tensor]:
    if isinstance(value, Tensor):
        return {path: value} if value.is_floating_point() else {}
    items: Any = ()
    if isinstance(value, Mapping):
        items = value.items()
    elif isinstance(value, tuple | list):
        items = enumerate(value)
    elif is_dataclass(value):
        items = ((entry.name, getattr(value, entry.name)) for entry in fields(value))
    return {found: x for key, item in items for found, x in tensors_in(item, (*path, key)).items()}


def is_flat(tensor: Tensor) -> bool:
    """(B, C), or that with axes of length 1 added."""
    return not tensor.is_nested and tensor.ndim >= 2 and sum(size != 1 for size in tensor.shape[1:]) <= 1


def is_weighted(module: nn.Module) -> bool:
    """A Linear, a convolution, or a user's own leaf with a weight matrix."""
    if isinstance(module, nn.Linear | nn.modules.conv._ConvNd):
        return True
    if isinstance(module, nn.Embedding | nn.EmbeddingBag | nn.RNNBase) or next(module.children(), None) is not None:
        return False
    return any(not nn.parameter.is_lazy(weight) and weight.ndim == 2 for weight in module.parameters(recurse=False))


@dataclass
class HeadCall:
    name: str
    input: Tensor
    output: Tensor
    siblings: list[str]  # Other weighted modules that were given the same input.


class Recorder:
    """Hooks the ``watched`` modules until ``remove``. With no ``head``, the last weighted module to run is it."""

    def __init__(
        self,
        modules: dict[str, nn.Module],
        watched: Collection[str],
        head: str | None,
        layer: str | None,
        pooled: Collection[str],
        stop_after: str | None = None,
    ) -> None:
        self.calls: Counter[str] = Counter()
        self.depths: dict[str, int] = {}  # How many weighted modules had run when each module ended.
        self.flat_outputs: dict[str, dict[Path, Tensor]] = {}  # In the order in which the modules ended.
        self.unused_outputs: dict[str, weakref.ref[Tensor]] = {}  # Of weighted modules, and given to no other.
        self.pooled: dict[str, Tensor] = {}
        self.head: HeadCall | None = None
        self.layer_output: Tensor | None = None
        self._head, self._layer, self._to_pool, self._stop_after = head, layer, pooled, stop_after
        self._inputs: dict[str, weakref.ref[Tensor]] = {}
        self._depth = 0
        self._mask: Tensor | None = None
        self._handles = [
            modules[name].register_forward_hook(partial(self._after, name), with_kwargs=True) for name in watched
        ]
        for name in {outer for inner in pooled for outer in (*ancestors(inner), inner)}:
            self._handles.append(modules[name].register_forward_pre_hook(self._note_mask, with_kwargs=True))

    def remove(self) -> None:
        for handle in self._handles:
            handle.remove()

    def _note_mask(self, module: nn.Module, args: Any, kwargs: dict[str, Any]) -> None:
        given = dict(zip(inspect.signature(module.forward).parameters, args, strict=False)) | kwargs
        if args and isinstance(args[0], Mapping):
            given |= args[0]
        for name, mask in given.items():
            if isinstance(mask, Tensor) and mask.ndim == 2 and self._mask is None:
                if name == "attention_mask":
                    self._mask = mask != 0
                elif str(name).endswith("key_padding_mask"):
                    self._mask = mask == 0

    def _after(self, name: str, module: nn.Module, args: Any, kwargs: dict[str, Any], output: Any) -> None:
        given = next((x for x in (*args, *kwargs.values()) if isinstance(x, Tensor)), None)
        tensors = tensors_in(output)
        first = next(iter(tensors.values()), None)
        self.calls[name] += 1
        self.flat_outputs.pop(name, None)
        self.flat_outputs[name] = {path: x for path, x in tensors.items() if is_flat(x)}
        self.unused_outputs = {
            k: ref for k, ref in self.unused_outputs.items() if (x := ref()) is not None and x is not given
        }
        weighted = is_weighted(module)
        # The four weight matrices inside torch's transformer layer are not watched.
        self._depth += 4 if isinstance(module, nn.TransformerEncoderLayer) else weighted
        self.depths[name] = self._depth

        if first is not None:
            # Copies, because the next module may work in place.
            if name == self._layer:
                self.layer_output = first.detach().clone()
            if name in self._to_pool and (summary := pool(module, first.detach(), self._mask)) is not None:
                self.pooled[name] = summary
            if given is not None and (name == self._head or (self._head is None and weighted)):
                siblings = [other for other, ref in self._inputs.items() if ref() is given and other != name]
                self.head = HeadCall(name, given.detach().clone(), first.detach().clone(), siblings)
                self._inputs[name], self.unused_outputs[name] = weakref.ref(given), weakref.ref(first)
        if name == self._stop_after:
            raise StepDone
