"""Results kept on disk, so that an interrupted study resumes."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import torch

T = TypeVar("T")


def cached(path: Path, compute: Callable[[], T]) -> T:
    """Load ``path``, or compute it. Values are tensors and plain containers."""
    if path.exists():
        return torch.load(path, weights_only=True)
    value = compute()
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    torch.save(value, partial)
    partial.replace(path)
    return value
