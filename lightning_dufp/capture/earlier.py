"""Choosing earlier layers, and pooling their outputs to vectors."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from lightning_dufp import compat
from lightning_dufp.capture.padding import Padding

_DEPTHS = (0.75, 0.35)  # Shares of the weighted modules that have run.
_NESTING_PENALTY = 0.1
_MAX_GRID_WIDTH = 512


@dataclass(frozen=True)
class Axes:
    """Where a layer's output has its inputs and its channels."""

    batch: int = 0
    channels: int = -1


def channels_of(module: nn.Module) -> tuple[int, int] | None:
    """The axis that a module computes, and its length."""
    if isinstance(module, compat.Convolution):
        return 1, module.out_channels
    for name in ("out_features", "embedding_dim", "embed_dim", "normalized_shape"):
        if isinstance(size := getattr(module, name, None), int | tuple):
            return -1, size[-1] if isinstance(size, tuple) else size
    return None


def find_axes(module: nn.Module, shape: torch.Size, rows: int | None, latest: tuple[int, int] | None) -> Axes:
    """``latest`` is the ``channels_of`` the last module that had any, whose width the output most likely still has."""
    if len(shape) == 3 and rows in (None, shape[1]):
        declared = any(getattr(inner, "batch_first", True) is False for inner in module.modules())
        if declared or rows not in (None, shape[0]):
            return Axes(batch=1)
    fitting = [axis for axis in (1, -1) if latest is not None and shape[axis] == latest[1]]
    if fitting and latest is not None:
        return Axes(channels=fitting[0] if len(fitting) == 1 else latest[0])
    return Axes(channels=-1 if len(shape) == 3 or (len(shape) == 4 and shape[1] == shape[2] != shape[3]) else 1)


def pool(output: Tensor, axes: Axes, padding: Padding) -> Tensor | None:
    """Average sequences without their padding, and images over a 2 x 2 grid."""
    if output.is_nested:
        return torch.stack([tokens.float().mean(0) for tokens in output.unbind()])
    if output.ndim <= 2:
        return output.clone() if output.ndim == 2 else None
    maps = output.movedim((axes.batch, axes.channels), (0, 1))
    if maps.ndim == 4 and 4 * maps.shape[1] <= _MAX_GRID_WIDTH:
        # By slices, since Apple GPUs have no adaptive pooling for odd sizes.
        high, wide = ([slice(0, (size + 1) // 2), slice(size // 2, size)] for size in maps.shape[2:])
        cells = [maps[:, :, y, x].mean((2, 3), dtype=torch.float32) for y in high for x in wide]
        return torch.stack(cells, 2).flatten(1)
    if maps.ndim > 3 or (real := padding.mask(len(maps), maps.shape[2])) is None:
        return maps.mean(tuple(range(2, maps.ndim)), dtype=torch.float32)
    real = real.to(maps.device)[:, None]
    return maps.masked_fill(~real, 0).sum(2, dtype=torch.float32) / real.sum(2).clamp_min(1)


def candidates(modules: Mapping[str, nn.Module]) -> list[str]:
    """Every module but those inside torch's transformer layers, which their fast path does not call."""
    fused = tuple(f"{name}." for name, module in modules.items() if isinstance(module, nn.TransformerEncoderLayer))
    return [name for name in modules if name and not name.startswith(fused)]


def choose(depths: Mapping[str, int], feature_depth: int) -> tuple[str, ...]:
    """Take the modules that end nearest to set shares of the way to the feature, preferring whole blocks.

    ``depths`` is in running order, so of two alike the later wins: the activation, not the Linear before it.
    """
    chosen: list[str] = []
    for share in _DEPTHS:
        above = depths[chosen[-1]] if chosen else feature_depth
        options = [name for name in reversed(list(depths)) if 0 < depths[name] < above]
        if options:
            chosen.append(
                min(options, key=lambda n: abs(depths[n] / feature_depth - share) + _NESTING_PENALTY * n.count("."))
            )
    return tuple(chosen)
