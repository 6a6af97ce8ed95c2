"""When two runs of a model count as the same."""

import torch
from torch import Tensor

ROUNDING = 0.05  # What a change of precision can explain.


def row_errors(found: Tensor, wanted: Tensor) -> Tensor:
    """How far each row is off, relative to a typical row's length."""
    if found.shape != wanted.shape:
        return torch.full((len(wanted),), torch.inf)
    found, wanted = (x.detach().cpu().double().flatten(1).nan_to_num(0, 0, 0) for x in (found, wanted))
    return (found - wanted).norm(dim=1) / wanted.norm(dim=1).mean().clamp_min(1e-30)


def error(found: Tensor, wanted: Tensor) -> float:
    return float(row_errors(found, wanted).max())


def logits_error(found: Tensor, wanted: Tensor) -> float:
    if found.shape != wanted.shape:
        return torch.inf
    return float((found.cpu().double().softmax(1) - wanted.cpu().double().softmax(1)).nan_to_num().abs().max())


def tolerance(device: torch.device, *tensors: Tensor) -> float:
    """Another batch size takes other kernels, and a GPU may multiply float32 with fewer digits."""
    if any(x.element_size() < 4 for x in tensors):
        return 3e-2
    return 1e-4 if device.type == "cpu" and torch.get_float32_matmul_precision() == "highest" else 5e-3
