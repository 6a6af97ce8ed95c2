"""The global random generators, which our work must leave as it found them."""

import random
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
import torch


class RandomState:
    def __init__(self) -> None:
        self._python, self._numpy, self._cpu = random.getstate(), np.random.get_state(), torch.get_rng_state()
        self._cuda = torch.cuda.get_rng_state() if torch.cuda.is_initialized() else None
        self._mps = torch.mps.get_rng_state() if torch.backends.mps.is_available() else None

    def restore(self) -> None:
        random.setstate(self._python)
        np.random.set_state(self._numpy)
        torch.set_rng_state(self._cpu)
        if self._cuda is not None:
            torch.cuda.set_rng_state(self._cuda)
        if self._mps is not None:
            torch.mps.set_rng_state(self._mps)

    def has_moved(self) -> bool:
        """Whether anything has drawn a random number since."""
        now = RandomState()
        pairs = ((self._cpu, now._cpu), (self._cuda, now._cuda), (self._mps, now._mps))
        return (
            self._python != now._python
            or not all(np.array_equal(a, b) for a, b in zip(self._numpy, now._numpy, strict=True))
            or any(a is not None and b is not None and not torch.equal(a, b) for a, b in pairs)
        )


@contextmanager
def seeded(seed: int = 0) -> Iterator[None]:
    """Run with generators of our own, so that what we compute is repeatable and the user's draws are not moved."""
    before = RandomState()
    try:
        random.seed(seed)
        np.random.seed(seed)
        torch.default_generator.manual_seed(seed)  # `torch.manual_seed` would also seed devices not yet started.
        if torch.cuda.is_initialized():
            torch.cuda.manual_seed(seed)
        if torch.backends.mps.is_available():
            torch.mps.manual_seed(seed)
        yield
    finally:
        before.restore()


Generator = np.random.Generator | np.random.RandomState | random.Random | torch.Generator
_GENERATORS = {np.random.Generator, np.random.RandomState, random.Random, torch.Generator}
_LIBRARIES = (sysconfig.get_path("stdlib"), str(Path(__file__).parents[1]))


def global_generators() -> list[Generator]:
    """Those that the user's own modules keep in a global, a class or a default argument, which no copy replaces."""
    values: list[Any] = []
    for name, module in list(sys.modules.items()):
        held = vars(module) if type(module) is ModuleType else {}
        if name == "__main__" or _is_users(held.get("__file__")):
            own = list(held.values())
            own += [x for kind in own if issubclass(type(kind), type) for x in vars(kind).values()]
            values += own + [x for f in own if type(f) is FunctionType for x in f.__defaults__ or ()]
    return list({id(value): value for value in values if type(value) in _GENERATORS}.values())


def _is_users(file: object) -> bool:
    return isinstance(file, str) and "-packages" not in file and not file.startswith(_LIBRARIES)


@contextmanager
def kept(generators: Iterable[Generator]) -> Iterator[None]:
    with ExitStack() as undo:
        for generator in generators:
            if isinstance(generator, np.random.Generator):
                undo.callback(setattr, generator.bit_generator, "state", generator.bit_generator.state)
            elif isinstance(generator, random.Random):
                undo.callback(generator.setstate, generator.getstate())
            else:
                undo.callback(generator.set_state, generator.get_state())  # type: ignore[arg-type]
        yield
