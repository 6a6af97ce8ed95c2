"""A model's modules, by name and by kind."""

import difflib
from collections.abc import Collection, Iterator, Mapping
from itertools import islice

import torch
from torch import nn

from lightning_dufp import compat
from lightning_dufp.errors import DuFPError

_HELD = 32


def named_modules(model: nn.Module) -> dict[str, nn.Module]:
    """By the names that they have when not compiled. The model itself is ""."""
    seen: set[nn.Module] = set()
    return {
        compat.plain_name(name): module
        for prefix, root in (("", model), *_unregistered(model))
        for name, module in root.named_modules(seen, prefix)
        if not isinstance(module, torch.jit.ScriptModule)
    }


def _unregistered(model: nn.Module) -> Iterator[tuple[str, nn.Module]]:
    """An averaged copy is often kept out of the ``state_dict``, in a list or a plain object."""
    for name, holder in vars(model).items():
        if isinstance(holder, nn.Module):
            yield name, holder
        elif not (name.startswith("_") and (isinstance(holder, dict) or compat.is_trainer(holder))):
            parts = dict(enumerate(holder[:_HELD])) if isinstance(holder, list | tuple) else holder
            parts = parts if isinstance(parts, dict) else getattr(holder, "__dict__", {})
            yield from ((f"{name}.{key}", x) for key, x in islice(parts.items(), _HELD) if isinstance(x, nn.Module))


def has_twin(modules: Mapping[str, nn.Module], name: str) -> bool:
    """Whether the model holds a second module like this one, as it does if it keeps an averaged copy of itself."""

    def looks(other: str) -> object:
        shapes = [x.shape for x in modules[other].parameters() if not nn.parameter.is_lazy(x)]
        return type(modules[other]), shapes

    last = name.rpartition(".")[2]
    return any(other != name and other.endswith(f".{last}") and looks(other) == looks(name) for other in modules)


def require_module(name: str, modules: Collection[str], argument: str) -> None:
    if name not in modules:
        endings = [other for other in modules if other.endswith(f".{name}")]
        near = dict.fromkeys(endings + difflib.get_close_matches(name, modules, n=5, cutoff=0.4))
        hint = [other for other in near or list(modules)[-5:] if other]
        raise DuFPError(
            f"The model has no module {name!r}, or only a scripted one, which cannot be read. "
            f"Set `{argument}=` to one that it has, such as {hint}."
        )


def ancestors(name: str) -> list[str]:
    """The outermost first."""
    parts = name.split(".")
    return [".".join(parts[:length]) for length in range(len(parts))] if name else []


def is_weighted(module: nn.Module) -> bool:
    """A Linear or what stands for one, a convolution, or a module whose only weight matrix is its own."""
    if isinstance(module, nn.Linear | compat.Convolution):
        return True
    if isinstance(module, nn.Embedding | nn.EmbeddingBag | nn.RNNBase):
        return False
    sizes = [vars(module).get(name) for name in ("in_features", "out_features")]
    is_sized = all(isinstance(size, int) for size in sizes)  # Quantised, or wrapped by an adapter.
    if not (is_sized or _has_matrix(module)):
        return False
    inner = [child for child in module.modules() if child is not module and _has_matrix(child)]
    return not inner or (is_sized and any(tuple(sizes) == _sizes(child) for child in inner))


def _sizes(module: nn.Module) -> tuple[object, object]:
    return getattr(module, "in_features", None), getattr(module, "out_features", None)


def _has_matrix(module: nn.Module) -> bool:
    return any(not nn.parameter.is_lazy(x) and x.ndim >= 2 for x in module.parameters(recurse=False))
