"""Shields the search from the caller's reduced-precision settings."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Turn off gradients, autocast, TF32 and its CPU counterpart, and put them back afterwards."""
    with ExitStack() as stack:
        stack.enter_context(torch.no_grad())
        for kind in {"cpu", device.type}:
            if torch.amp.is_autocast_available(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        backends: Any = torch.backends
        if hasattr(backends, "fp32_precision"):  # From torch 2.9, whose old getter raises once these are set.
            for switch in (backends.cuda.matmul, backends.mkldnn.matmul, backends.mkldnn.conv):
                if switch.fp32_precision not in ("none", "ieee"):
                    stack.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
                    switch.fp32_precision = "ieee"
        else:
            stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("highest")
        yield
