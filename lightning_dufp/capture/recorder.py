"""Notes what ran in one step. The hooks only copy and count; ``discovery`` and ``extraction`` judge afterwards."""

import threading
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor, nn

from lightning_dufp import compat
from lightning_dufp.capture import earlier, trees
from lightning_dufp.capture.arguments import Arguments, Tracer
from lightning_dufp.capture.earlier import Axes
from lightning_dufp.capture.fingerprint import signature
from lightning_dufp.capture.modules import is_weighted
from lightning_dufp.capture.padding import Padding
from lightning_dufp.capture.results import by_column
from lightning_dufp.capture.trees import Path


def is_flat(tensor: Tensor) -> bool:
    """(B, C), or that with axes of length 1 added."""
    return not tensor.is_nested and tensor.ndim >= 2 and sum(size != 1 for size in tensor.shape[1:]) <= 1


@dataclass(eq=False)
class Call:
    """One call of one module. Its tensors are copies, because the next module may work in place."""

    turn: int  # Its place among the step's calls, in the order in which they ended.
    depth: int  # How many weighted modules had run by then.
    flat: dict[Path, Tensor]  # The outputs of shape (rows, width).
    originals: list[Tensor]  # Those of ``flat``, to tell by identity where a tensor came from.
    given: Tensor | None = None  # A head's input.
    given_original: Tensor | None = None
    output: Tensor | None = None  # The first output, whatever its shape, of a head or the named layer.
    pooled: Tensor | None = None
    arguments: Arguments | None = None  # If all that it was given came straight from the batch.


@dataclass
class Wanted:
    """What to keep. With ``heads`` None, the step is explored: every module is noted, and any may be a head."""

    heads: Collection[str] | None
    layer: str | None
    pooled: Mapping[str, Axes | None]
    others: Collection[str] = ()
    named_head: str | None = None

    @property
    def names(self) -> set[str]:
        return {*(self.heads or ()), *self.pooled, *self.others, *([self.layer] if self.layer is not None else [])}


@dataclass(eq=False)
class Seen:
    """What one step did."""

    calls: dict[str, list[Call]] = field(default_factory=lambda: defaultdict(list))
    axes: dict[str, Axes] = field(default_factory=dict)
    batch: object = None
    returned: object = None
    entry: Tensor | None = None  # What the first module with parameters was given: the input, as prepared.
    entry_module: str | None = None
    signature: str | None = None  # Of the weights, while that module ran.
    error: Exception | None = None

    @cached_property
    def rows(self) -> int | None:
        return trees.likely_rows(self.batch)

    @property
    def result(self) -> object:
        return by_column(self.returned, self.rows)

    def unsqueezed(self, values: Tensor, least: int = 1) -> Tensor:
        """``squeeze()`` takes the rows' axis too from a batch of one."""
        is_lone = values.ndim <= 1 and not values.is_nested and values.numel() >= least and self.rows == 1
        return values.reshape(1, -1) if is_lone else values

    def ran(self, name: str) -> list[Call]:
        return self.calls.get(name, [])


class Recorder:
    """``inspect`` also notes the entry and the signature, which the checks need of a few steps only."""

    def __init__(self, modules: Mapping[str, nn.Module], wanted: Wanted, batch: object, inspect: bool) -> None:
        self.seen = Seen(batch=batch)
        self._modules, self._wanted, self._inspect = modules, wanted, inspect
        self._exploring = wanted.heads is None
        self._kept = set(modules) if self._exploring else wanted.names
        self._countable = set(earlier.candidates(modules)) if self._exploring else set()
        self._names = {id(module): name for name, module in modules.items()}
        self._tracer = Tracer(batch) if self._exploring else None
        self._rows = self.seen.rows if self._exploring else None
        self._padding = Padding()
        self._padding.note(trees.tensors(batch) if wanted.pooled else {})
        self._thread = threading.get_ident()
        self._turn = self._depth = 0
        self._channels: tuple[int, int] | None = None
        self._wide: Call | None = None

    @contextmanager
    def listening(self, on_model: bool, opaque: Collection[str] = ()) -> Iterator[None]:
        """Hooks go ``on_model`` only beside compiled code, which cannot bear global ones."""
        with ExitStack() as hooks:
            if not on_model:
                hooks.enter_context(compat.hook_on_every_module(self._after))
            for name, module in self._modules.items() if on_model else ():
                if name not in opaque and (self._inspect or name in self._kept or self._wanted.pooled):
                    hooks.enter_context(module.register_forward_hook(self._after, with_kwargs=True))
            yield

    def _after(self, module: nn.Module, args: tuple[object, ...], kwargs: dict[str, object], output: object) -> None:
        name = None if torch.compiler.is_compiling() else self._names.get(id(module))
        if name is None or not (name in self._kept or self._inspect or self._wanted.pooled):
            return
        if threading.get_ident() != self._thread or self.seen.error is not None:
            return
        try:
            self._note(name, module, args, kwargs, output)
        except Exception as error:  # The user's step must run to its end.
            self.seen.error = error

    def _note(
        self, name: str, module: nn.Module, args: tuple[object, ...], kwargs: dict[str, object], output: object
    ) -> None:
        given = next((x for x in (*args, *kwargs.values()) if isinstance(x, Tensor)), None)
        if self._wanted.pooled and given is not None and isinstance(module, nn.Embedding):
            self._padding.note({(): given}, module.padding_idx)
        if self._inspect and given is not None and self.seen.entry_module in (None, name):
            self._note_entry(name, module, given)
        if name not in self._kept:
            return
        if name in self._wanted.pooled:
            self._padding.note({path: x for path, x in trees.tensors(kwargs).items() if x.ndim == 2})
        originals = {path: x for path, x in trees.tensors(output).items() if x.is_floating_point()}
        floats = {path: self.seen.unsqueezed(x, 1 if x is output and x.ndim else 2) for path, x in originals.items()}
        flat = {path: x for path, x in floats.items() if is_flat(x)}
        weighted = self._exploring and is_weighted(module)
        # The four weight matrices inside torch's transformer layer are not counted one by one.
        self._depth += 4 if isinstance(module, nn.TransformerEncoderLayer) else weighted and name in self._countable
        self._turn += 1
        call = Call(
            self._turn, self._depth, {k: _copy(x).flatten(1) for k, x in flat.items()}, [originals[k] for k in flat]
        )
        self.seen.calls[name].append(call)
        if self._tracer is not None:
            call.arguments = self._tracer.trace(args, kwargs)
            self._channels = earlier.channels_of(module) or self._channels
        if (first := next(iter(floats.values()), None)) is None:
            return
        if name == self._wanted.layer:
            call.output = _copy(first)
        if name in self._wanted.pooled:
            call.pooled = self._pool(name, module, trees.plain(first))
        if given is not None and (weighted or name == self._wanted.named_head or name in (self._wanted.heads or ())):
            self._note_head(name, call, given, first)

    def _note_entry(self, name: str, module: nn.Module, given: Tensor) -> None:
        if self.seen.entry_module == name:
            self._wide = None  # Another pass has begun, so the last one's head is kept.
        elif next(module.parameters(recurse=False), None) is not None or is_weighted(module):
            self.seen.entry_module = name
            self.seen.entry = None if given.is_nested or given.layout != torch.strided else _copy(given)
            self.seen.signature = signature(self._modules[""])

    def _note_head(self, name: str, call: Call, given: Tensor, first: Tensor) -> None:
        # Of the modules that run on each pixel or token, only the latest can be the head. The others' maps are let go.
        if self._exploring and (wide := self._wide) is not None:
            wide.given = wide.output = self._wide = None
        if is_flat(first):
            call.given, call.given_original, call.output = _copy(self.seen.unsqueezed(given)), given, _copy(first)
        else:
            call.given, call.output = trees.plain(given), trees.plain(first)
            self._wide = None if name in (self._wanted.named_head, self._wanted.layer) else call

    def _pool(self, name: str, module: nn.Module, output: Tensor) -> Tensor | None:
        if name not in self.seen.axes:
            known = Axes() if output.is_nested or output.ndim <= 2 else self._wanted.pooled[name]
            self.seen.axes[name] = known or earlier.find_axes(module, output.shape, self._rows, self._channels)
        return earlier.pool(output, self.seen.axes[name], self._padding)


def _copy(tensor: Tensor) -> Tensor:
    return trees.plain(tensor).clone()
