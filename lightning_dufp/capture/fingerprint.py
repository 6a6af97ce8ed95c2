"""Two ways to name a model's weights: a hash of all of them, and a quick sample."""

import hashlib

import torch
from torch import Tensor, nn

from lightning_dufp import compat
from lightning_dufp.capture import trees

_SLICE_VALUES = 1 << 22
_SAMPLED = 32


def fingerprint(model: nn.Module) -> str:
    """The same on any device and memory format, compiled or not, and after a cast to float64."""
    digest = hashlib.sha256()
    state = {compat.plain_name(name): value for name, value in model.state_dict().items()}
    for name, entry in sorted(state.items()):
        packed = entry if isinstance(entry, tuple) else compat.packed_state(entry)
        for value in trees.tensors(packed).values() if isinstance(packed, Tensor | tuple) else ():
            if nn.parameter.is_lazy(value):
                continue
            digest.update(f"{name}{tuple(value.shape)}".encode())
            values = value.dequantize() if value.is_quantized else value.detach().to_dense()
            values = torch.view_as_real(values) if values.is_complex() else values
            for part in values.flatten().split(_SLICE_VALUES):
                digest.update(part.cpu().float().contiguous().numpy().data)
    return digest.hexdigest()


def signature(model: nn.Module) -> str:
    """A hash of a few values of each parameter: cheap enough to take inside a step, and changed by any training."""
    samples: dict[torch.device, list[Tensor]] = {}
    for weight in model.parameters():
        if type(weight) in (Tensor, nn.Parameter) and weight.layout == torch.strided and weight.is_floating_point():
            values = weight.detach().flatten()
            samples.setdefault(values.device, []).append(values[:: len(values) // _SAMPLED | 1].float())
    digest = hashlib.sha256()
    for parts in samples.values():
        digest.update(torch.cat(parts).cpu().numpy().data)
    return digest.hexdigest()[:16]
