"""Copies of the user's objects that can be run and thrown away. They share the weights and the data, and no state."""

import copy
import functools
import io
import itertools
import logging
import os
import random
import types
import weakref
from collections import OrderedDict, deque
from collections.abc import Iterator, Mapping
from enum import Enum
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from lightning_dufp import compat
from lightning_dufp.errors import DuFPError

T = TypeVar("T")

_COPIED_BYTES = 1 << 24  # Anything larger is data or a table, which is read and not written.
_COPIED_ITEMS = 2000
_MAX_DEPTH = 16  # Counted from the nearest module.
_PLAIN = frozenset((str, int, float, bool, type(None)))
_SHARED = (
    *(str, bytes, int, float, complex, type(None), range, type, Enum, os.PathLike),
    *(types.ModuleType, types.BuiltinFunctionType, logging.Logger, torch.dtype, torch.device, torch.optim.Optimizer),
)
_GENERATORS = (np.random.RandomState, np.random.Generator, itertools.count)


class _Severed(Iterator[object]):
    """In place of an iterator that cannot be copied: reading it would take items from its owner."""

    def __next__(self) -> object:
        raise DuFPError("The data is an iterator that can be read only once. Set `reference=` to a DataLoader.")


class Copier:
    """Copies an object graph, as far as that is cheap and safe.

    Args:
        replace: What to put in the place of given objects, by their ids.
        own_weights: Copy a module's weights to the host too, so that others can be loaded into the copy.
    """

    def __init__(self, replace: Mapping[int, object] | None = None, own_weights: bool = False) -> None:
        self.shared_tensors: list[Tensor] = []
        self._made: dict[int, Any] = dict(replace or {})
        self._originals: list[object] = []  # Keeps their ids from being reused.
        self._unfilled: set[int] = set()
        self._own_weights = own_weights

    def __call__(self, value: T) -> T:
        with torch.inference_mode(False):
            return self._copy(value, 0)

    def _reserve(self, model: nn.Module) -> None:
        """A closure anywhere may name any module or weight, so all of them exist before any is filled."""
        for module in model.modules():
            if id(module) not in self._made and not isinstance(module, torch.jit.ScriptModule):
                self._note(module, object.__new__(type(module)))
                self._unfilled.add(id(module))
        for weight in (*model.parameters(), *(model.buffers() if self._own_weights else ())):
            if id(weight) not in self._made:
                self._note(weight, self._tensor(weight, is_weight=True))

    def _note(self, original: object, made: T) -> T:
        self._originals.append(original)
        self._made[id(original)] = made
        return made

    def _copy(self, value: Any, depth: int) -> Any:
        if type(value) in _PLAIN:
            return value
        if type(value) is OrderedDict and not value:  # Each module has a dozen of these, for its hooks.
            return self._made[id(value)] if id(value) in self._made else self._note(value, OrderedDict())
        if isinstance(value, nn.Module):
            value, depth = compat.eager_module(value), 0
            if id(value) not in self._made:
                self._reserve(value)
        if id(value) in self._unfilled:
            self._unfilled.remove(id(value))
            compat.forget_compilation(self._fill(self._made[id(value)], value, depth))
        if id(value) in self._made:
            return self._made[id(value)]
        if isinstance(value, _SHARED) or compat.is_trainer(value) or depth > _MAX_DEPTH:
            return value
        return self._note(value, self._new(value, depth + 1))

    def _new(self, value: Any, depth: int) -> Any:
        if isinstance(value, Tensor):
            return self._tensor(value)
        if isinstance(value, np.ndarray):
            return value.copy() if value.nbytes <= _COPIED_BYTES and not isinstance(value, np.memmap) else value
        if isinstance(value, torch.Generator):
            return torch.Generator(value.device).set_state(value.get_state())
        if isinstance(value, _GENERATORS) or type(value) is random.Random:
            return copy.deepcopy(value)
        if isinstance(value, torch.jit.ScriptModule):
            return self._scripted(value)
        if isinstance(value, list | deque | set | dict | tuple):
            return self._container(value, depth)
        if isinstance(value, types.FunctionType | types.MethodType | functools.partial | weakref.ref):
            return self._reference(value, depth)
        if isinstance(value, io.IOBase):
            return _sink(value)
        return self._instance(value, depth)

    def _tensor(self, tensor: Tensor, is_weight: bool = False) -> Tensor:
        if nn.parameter.is_lazy(tensor):
            return copy.deepcopy(tensor)
        is_parameter = isinstance(tensor, nn.Parameter)
        if is_weight and self._own_weights:
            data = tensor.detach().to("cpu", copy=True)
        elif not is_parameter and tensor.numel() * tensor.element_size() <= _COPIED_BYTES:
            data = tensor.detach().clone()
        else:
            self.shared_tensors.append(data := tensor.detach())
        if is_parameter and type(tensor) is not nn.Parameter and not self._own_weights:
            return tensor  # A subclass, such as a quantised weight, has state that only it can carry.
        return nn.Parameter(data, tensor.requires_grad and not data.is_inference()) if is_parameter else data

    def _scripted(self, module: torch.jit.ScriptModule) -> nn.Module:
        made = copy.deepcopy(module)
        for weight, original in zip(made.parameters(), module.parameters(), strict=True):
            weight.detach_().data = self._made.get(id(original), original).data
        return made

    def _container(self, value: Any, depth: int) -> Any:
        if isinstance(value, tuple):
            if len(value) > _COPIED_ITEMS or not (type(value) is tuple or hasattr(value, "_make")):
                return value
            return getattr(value, "_make", tuple)([self._copy(item, depth) for item in value])
        try:
            made = self._note(value, copy.copy(value))
        except Exception:
            return value
        if len(value) <= _COPIED_ITEMS and not isinstance(value, set) and made is not value:
            for key, item in list(dict.items(value) if isinstance(value, dict) else enumerate(value)):
                if (new := self._copy(item, depth)) is not item:
                    made[key] = new
        return made

    def _reference(self, value: Any, depth: int) -> Any:
        """Whatever calls or names a copied object must reach the copy."""
        if isinstance(value, weakref.ref):
            return weakref.ref(self._made[id(value())]) if id(value()) in self._made else value
        if isinstance(value, types.MethodType):
            return types.MethodType(value.__func__, self._copy(value.__self__, depth))
        if isinstance(value, functools.partial):
            function, args, keywords = (self._copy(x, depth) for x in (value.func, value.args, value.keywords))
            return functools.partial(function, *args, **keywords)
        if (eager := compat.eager_function(value)) is not value:
            return self._copy(eager, depth)
        self._note(value, value)  # It may name itself.
        cells = tuple(self._cell(cell, depth) for cell in value.__closure__ or ())
        defaults = tuple(self._captured(held, depth) for held in value.__defaults__ or ())
        originals = (*(value.__closure__ or ()), *(value.__defaults__ or ()))
        if all(new is old for new, old in zip((*cells, *defaults), originals, strict=True)):
            return value
        made = types.FunctionType(value.__code__, value.__globals__, value.__name__, defaults or None, cells)
        made.__kwdefaults__ = value.__kwdefaults__
        vars(made).update(vars(value))
        return made

    def _cell(self, cell: types.CellType, depth: int) -> types.CellType:
        try:
            held = cell.cell_contents
        except ValueError:
            return cell
        return cell if (new := self._captured(held, depth)) is held else types.CellType(new)

    def _captured(self, held: object, depth: int) -> object:
        leads_on = (types.FunctionType, types.MethodType, functools.partial, torch.Generator, random.Random)
        is_copied = id(held) in self._made or isinstance(held, (*leads_on, *_GENERATORS))
        return self._copy(held, depth) if is_copied else held

    def _instance(self, value: Any, depth: int) -> Any:
        kind = type(value)
        # A copy's finalizer would close or delete what the original still uses.
        if not hasattr(kind, "__del__") and (hasattr(value, "__dict__") or _slots(kind)):
            try:
                made = copy.copy(value) if hasattr(kind, "__copy__") else object.__new__(kind)
            except Exception:  # Its state is in compiled code.
                made = value
            if made is not value:
                return self._fill(self._note(value, made), made if hasattr(kind, "__copy__") else value, depth)
        return _Severed() if hasattr(kind, "__next__") else value

    def _fill(self, made: T, source: object, depth: int) -> T:
        for name, item in list(getattr(source, "__dict__", {}).items()):
            vars(made)[name] = self._copy(item, depth)
        for slot in _slots(type(source)):
            try:
                slot.__set__(made, self._copy(slot.__get__(source), depth))
            except AttributeError:
                continue
        return made


def _slots(kind: type) -> list[Any]:
    own = [base for base in kind.__mro__ if "__slots__" in vars(base)]
    return [member for base in own for member in vars(base).values() if isinstance(member, types.MemberDescriptorType)]


def _sink(file: io.IOBase) -> io.IOBase:
    """What a copy writes to an open file is dropped."""
    if file.closed or (file.readable() and not isinstance(file, io.StringIO)):
        return file
    return io.StringIO() if isinstance(file, io.TextIOBase) else io.BytesIO()
