"""A model's modules, by name and by kind."""

import difflib
from collections.abc import Collection

import torch
from torch import nn

from lightning_dufp import compat
from lightning_dufp.errors import DuFPError


def named_modules(model: nn.Module) -> dict[str, nn.Module]:
    """By the names that they have when not compiled. The model itself is ""."""
    return {
        compat.plain_name(name): module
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
    inner = [child for child in module.modules() if child is not module and _has_matrix(child)]
    if all(isinstance(size, int) for size in sizes):  # Quantised, or wrapped by an adapter.
        return not inner or any(tuple(sizes) == _sizes(child) for child in inner)
    return not inner and _has_matrix(module)


def _sizes(module: nn.Module) -> tuple[object, object]:
    return getattr(module, "in_features", None), getattr(module, "out_features", None)


def _has_matrix(module: nn.Module) -> bool:
    return any(not nn.parameter.is_lazy(x) and x.ndim >= 2 for x in module.parameters(recurse=False))
