"""Compiled code skips hooks that were added after it was compiled, so captured steps run uncompiled."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import nn

_holders = 0
_restore = ExitStack()


def is_compiled(model: nn.Module) -> bool:
    marks = ("_orig_mod", "_compiled_call_impl", "_compiler_ctx")
    return any(getattr(module, mark, None) is not None for module in model.modules() for mark in marks)


@contextmanager
def uncompiled() -> Iterator[None]:
    """The switch is global, and two callbacks leave in the order that they came. So the last one out restores it."""
    global _holders
    if _holders == 0 and "torch._dynamo" in sys.modules:
        _restore.enter_context(torch.compiler.set_stance("force_eager"))
    _holders += 1
    try:
        yield
    finally:
        _holders -= 1
        if _holders == 0:
            _restore.close()
