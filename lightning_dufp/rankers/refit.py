"""Calling a ranker's own ``fit`` on the reference inputs that a bank holds."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from lightning_dufp.bank.core import Bank


def raw_layers(bank: Bank, rows: Tensor, count: int | None) -> list[Tensor]:
    """The features of ``rows`` in the first ``count`` layers, at the lengths that the model gave them."""
    assert bank.norms is not None
    pairs = zip(bank.layers[:count], bank.norms, strict=False)
    return [layer[rows].float().mul_(lengths[rows, None]) for layer, lengths in pairs]


@contextmanager
def same_on_every_process() -> Iterator[None]:
    """Let a ``fit`` train and draw random numbers, with one result everywhere and no trace in the user's generators."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng(devices=[]), torch.inference_mode(False), torch.enable_grad():
            random.seed(0)
            np.random.seed(0)
            torch.default_generator.manual_seed(0)
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
