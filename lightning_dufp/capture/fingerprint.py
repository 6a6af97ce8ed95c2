"""A hash of a model's weights."""

import hashlib

import torch
from torch import Tensor, nn

_SLICE_VALUES = 1 << 22


def fingerprint(model: nn.Module) -> str:
    """The same on any device and memory format, compiled or not, and after a cast to float64."""
    digest = hashlib.sha256()
    state = {name.replace("_orig_mod.", ""): value for name, value in model.state_dict().items()}
    for name, value in sorted(state.items()):
        if not isinstance(value, Tensor) or nn.parameter.is_lazy(value):
            continue
        digest.update(f"{name}{tuple(value.shape)}".encode())
        values = value.dequantize() if value.is_quantized else value.detach().to_dense()
        values = torch.view_as_real(values) if values.is_complex() else values
        for part in values.flatten().split(_SLICE_VALUES):
            digest.update(part.cpu().float().contiguous().numpy().data)
    return digest.hexdigest()
