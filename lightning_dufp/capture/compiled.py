"""Compiled code skips hooks that were added after it was compiled, so what we must see runs uncompiled."""

from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import nn

from lightning_dufp import compat

_holders = 0
_restore = ExitStack()


def compiled_parts(model: nn.Module) -> list[str]:
    return [compat.plain_name(name) for name, module in model.named_modules() if compat.is_compiled(module)]


def hides(parts: Collection[str], names: Collection[str]) -> bool:
    """Whether any of the modules ``names`` lies in a compiled part."""
    return any(not part or f"{name}.".startswith(f"{part}.") for part in parts for name in names)


@contextmanager
def uncompiled() -> Iterator[None]:
    """The switch is global, so the last one out restores it."""
    global _holders
    if _holders == 0 and compat.dynamo_is_loaded():
        _restore.enter_context(torch.compiler.set_stance("force_eager"))
    _holders += 1
    try:
        yield
    finally:
        _holders -= 1
        if _holders == 0:
            _restore.close()
