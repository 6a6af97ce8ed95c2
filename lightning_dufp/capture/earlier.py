"""Choosing earlier layers, and pooling their outputs to vectors."""

from collections.abc import Mapping

import torch
import torch.nn.functional as F
from torch import Tensor, nn

_DEPTHS = (0.75, 0.35)  # Shares of the weighted modules that have run.
_NESTING_PENALTY = 0.1
_MAX_GRID_WIDTH = 512


def pool(module: nn.Module, output: Tensor, mask: Tensor | None) -> Tensor | None:
    """Average tokens without their padding, and images over a 2 x 2 grid. ``mask`` is True at real tokens."""
    if output.is_nested:
        return torch.stack([tokens.float().mean(0) for tokens in output.unbind()])
    if output.ndim == 2:
        return output.clone()
    if output.ndim == 4:
        grid = 2 if 4 * output.shape[1] <= _MAX_GRID_WIDTH else 1
        return F.adaptive_avg_pool2d(output, grid).flatten(1).float()
    if output.ndim == 5 or (output.ndim == 3 and _channels_first(module, output)):
        return output.flatten(2).mean(2, dtype=torch.float32)
    if output.ndim != 3:
        return None
    if any(getattr(inner, "batch_first", True) is False for inner in module.modules()):
        output = output.transpose(0, 1)
    if mask is None or mask.shape != output.shape[:2]:
        return output.mean(1, dtype=torch.float32)
    weights = mask.to(output.device)[..., None]
    return output.masked_fill(~weights, 0).sum(1, dtype=torch.float32) / weights.sum(1).clamp_min(1)


def _channels_first(module: nn.Module, output: Tensor) -> bool:
    return any(isinstance(inner, nn.Conv1d) and inner.out_channels == output.shape[1] for inner in module.modules())


def fused_prefixes(modules: Mapping[str, nn.Module]) -> tuple[str, ...]:
    return tuple(f"{name}." for name, module in modules.items() if isinstance(module, nn.TransformerEncoderLayer))


def candidates(modules: Mapping[str, nn.Module]) -> list[str]:
    """Every module but those inside torch's transformer layers, whose hooks would only slow them."""
    fused = fused_prefixes(modules)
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
