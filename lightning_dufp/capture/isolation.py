"""Undoes whatever a pass of ours does to the model's state and to random generators."""

import random
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

_MAX_COPIED_VALUES = 1 << 22  # A larger tensor on a module is data or a table, which a step does not write.
_OWNERS = ("dataset", "datasets", "transform", "transforms", "collate_fn", "sampler", "batch_sampler")


@contextmanager
def untouched(model: nn.Module, *others: Any) -> Iterator[None]:
    """Restore the attributes, buffers and metrics of ``model``, and all random state, also that of ``others``."""
    with ExitStack() as undo:
        _keep_global_generators(undo)
        for owner in others:
            _keep_own_generators(owner, undo, depth=5)
        for module in model.modules():
            _keep_own_generators(module, undo, depth=1)
            _keep_attributes(module, undo)
        # Undone first: a user's `train` may do more than set the flags that are restored above.
        undo.callback(model.train, model.training)
        yield


def _keep_global_generators(undo: ExitStack) -> None:
    undo.callback(random.setstate, random.getstate())
    undo.callback(np.random.set_state, np.random.get_state())
    undo.callback(torch.set_rng_state, torch.get_rng_state())
    if torch.cuda.is_initialized():
        undo.callback(torch.cuda.set_rng_state_all, torch.cuda.get_rng_state_all())
    if torch.backends.mps.is_available():
        undo.callback(torch.mps.set_rng_state, torch.mps.get_rng_state())


def _keep_own_generators(owner: Any, undo: ExitStack, depth: int) -> None:
    for name, value in getattr(owner, "__dict__", {}).items():
        if isinstance(value, torch.Generator | np.random.RandomState):
            undo.callback(value.set_state, value.get_state())  # type: ignore[arg-type]
        elif isinstance(value, np.random.Generator):
            undo.callback(setattr, value.bit_generator, "state", value.bit_generator.state)
        elif type(value) is random.Random:
            undo.callback(value.setstate, value.getstate())
        elif name in _OWNERS and depth > 1:
            for inner in value[:64] if isinstance(value, list | tuple) else [value]:
                _keep_own_generators(inner, undo, depth - 1)


def _keep_attributes(module: nn.Module, undo: ExitStack) -> None:
    attributes = vars(module)
    for container in (attributes, *attributes.values()):
        if isinstance(container, dict):
            undo.callback(_refill, container, container.update, dict(container))
            for inner in container.values() if container is not attributes else ():
                if type(inner) is list:
                    undo.callback(_refill, inner, inner.extend, list(inner))
        elif isinstance(container, list | deque):
            undo.callback(_refill, container, container.extend, list(container))
        elif isinstance(container, set):
            undo.callback(_refill, container, container.update, set(container))
    for value in (*attributes.values(), *module._buffers.values()):
        if type(value) is Tensor and not value.is_sparse and value.numel() <= _MAX_COPIED_VALUES:
            undo.callback(partial(_restore, value, value.detach().clone()))


def _refill(container: Any, fill: Any, contents: Any) -> None:
    unchanged = len(container) == len(contents) and all(
        a is b for a, b in zip(_items(container), _items(contents), strict=True)
    )
    if not unchanged:
        container.clear()
        fill(contents)


def _items(container: Any) -> Any:
    return (*container, *container.values()) if isinstance(container, dict) else container


def _restore(tensor: Tensor, saved: Tensor) -> None:
    if tensor.shape == saved.shape and not torch.equal(tensor, saved):
        with torch.inference_mode():
            tensor.copy_(saved)
