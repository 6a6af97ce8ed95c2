"""Shields the search from the caller's reduced-precision settings."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Turn off gradients, autocast, TF32 and its CPU counterpart, and put them back afterwards."""
    with ExitStack() as stack:
        stack.enter_context(torch.no_grad())
        for kind in {"cpu", device.type}:
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        _exact_float32(stack)
        yield


def _exact_float32(undo: ExitStack) -> None:
    """From torch 2.9 there are two sets of switches, and torch raises if they disagree. So both are set."""
    backends: Any = torch.backends
    has_new = hasattr(backends, "fp32_precision")
    switches = (backends.cuda.matmul, backends.mkldnn.matmul, backends.mkldnn.conv) if has_new else ()
    if has_new and all(switch.fp32_precision in ("none", "ieee") for switch in switches):
        return
    for switch in switches:
        undo.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
    with suppress(RuntimeError):  # The old getter raises if the user set only the new switches.
        undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
        torch.set_float32_matmul_precision("highest")
    for switch in switches:
        switch.fp32_precision = "ieee"
