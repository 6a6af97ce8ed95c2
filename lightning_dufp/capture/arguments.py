"""A call's arguments, written in terms of the batch, so that the same call can be made on another one."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from lightning_dufp.capture import trees
from lightning_dufp.capture.trees import Path, Record


@dataclass(frozen=True)
class Part:
    """The part of a batch at ``path``. With None, it stands for an id or a name that a labelled batch lacks."""

    path: Path | None
    is_text: bool = False

    def of(self, batch: object) -> object:
        if self.path is not None:
            return trees.at(batch, self.path)
        rows = trees.likely_rows(batch) or 0
        device = next((x.device for x in trees.tensors(batch).values()), None)
        return [""] * rows if self.is_text else torch.zeros(rows, dtype=torch.int64, device=device)


def _substitute(template: Any, change: Any) -> Any:
    if isinstance(template, Part):
        return change(template)
    if isinstance(template, dict):
        return Record((key, _substitute(part, change)) for key, part in template.items())
    if type(template) in (list, tuple):
        return type(template)(_substitute(part, change) for part in template)
    return template


@dataclass(frozen=True)
class Arguments:
    """Lists, tuples and dicts of ``Part``s and plain values."""

    args: tuple[object, ...] = ()
    kwargs: Mapping[Any, object] = field(default_factory=dict)

    def of(self, batch: object) -> tuple[tuple[object, ...], dict[str, object]]:
        args, kwargs = _substitute((self.args, dict(self.kwargs)), lambda part: part.of(batch))
        return args, kwargs

    def to_json(self) -> object:
        return trees.encode(_substitute((self.args, dict(self.kwargs)), _Encoded), lambda leaf: leaf.values)

    @classmethod
    def from_json(cls, stored: object) -> "Arguments":
        return cls(*trees.decode(stored, lambda leaf: Part(None if leaf[0] is None else tuple(leaf[0]), leaf[1])))

    def adapted(self, pool: object, labelled: object, labels: Path | None) -> Iterator["Arguments"]:
        """The same call for a ``labelled`` batch, whose parts may lie elsewhere than those of the ``pool``'s."""
        made = []
        for by_place in (True, False):
            try:
                matcher = _Matcher(pool, labelled, labels, by_place)
                adapted = Arguments(*_substitute((self.args, dict(self.kwargs)), matcher))
            except LookupError:
                continue
            if adapted not in made:
                made.append(adapted)
                yield adapted


class _Encoded:
    def __init__(self, part: Part) -> None:
        self.values = [part.path, part.is_text]


class Tracer:
    """Recognises the parts of one batch, by identity, among the arguments of a call."""

    def __init__(self, batch: object) -> None:
        self._kept = [(path, leaf) for path, leaf in trees.leaves(batch) if not _is_constant(leaf)]
        self._paths = {id(leaf): path for path, leaf in self._kept} | ({} if batch is None else {id(batch): ()})

    def trace(self, args: tuple[object, ...], kwargs: Mapping[str, object]) -> Arguments | None:
        try:
            return Arguments(self._template(args), self._template(dict(kwargs))) if args or kwargs else None
        except LookupError:
            return None

    def _template(self, value: Any) -> Any:
        if id(value) in self._paths:
            return Part(self._paths[id(value)])
        if _is_constant(value):
            return value
        if type(value) in (list, tuple):
            return type(value)(map(self._template, value))
        if isinstance(value, dict):
            return {key: self._template(part) for key, part in value.items()}
        raise LookupError


def _is_constant(value: object) -> bool:
    return value is None or type(value) in (str, int, float, bool)


def _kind(leaf: object) -> object:
    return (leaf.ndim, leaf.is_floating_point()) if isinstance(leaf, Tensor) else trees.is_column(leaf) or type(leaf)


class _Matcher:
    """``by_place`` trusts that batches of one shape hold the same things, their labels included."""

    def __init__(self, pool: object, labelled: object, labels: Path | None, by_place: bool) -> None:
        self._pool, self._labelled, self._labels = pool, labelled, labels
        self._theirs, ours = dict(trees.leaves(labelled)), dict(trees.leaves(pool))
        self._by_place = by_place and ours.keys() == self._theirs.keys()
        self._taken: dict[Path, Path] = {}

    def __call__(self, part: Part) -> object:
        if part.path is None or self._by_place:
            return part
        value = trees.at(self._pool, part.path)
        if (children := trees.children(value)) is None:
            return self._leaf(part.path, value)
        if type(value) is type(self._labelled) and not isinstance(value, list | tuple | dict):
            return Part(())
        parts = {key: self(Part((*part.path, key))) for key in children}
        return list(parts.values()) if isinstance(value, list | tuple) else parts

    def _leaf(self, path: Path, value: object) -> object:
        if _is_constant(value):
            return value
        if path not in self._taken:
            named = bool(path) and isinstance(path[-1], str)
            same = [other for other in self._theirs if named and other[-1:] == path[-1:]]
            free = [other for other, leaf in self._theirs.items() if _kind(leaf) == _kind(value)]
            free = [other for other in free if other not in self._taken.values()]
            if not (options := same or sorted(free, key=lambda other: (other == self._labels, other != path))):
                if trees.is_column(value) or (isinstance(value, Tensor) and value.ndim == 1):
                    return Part(None, trees.is_column(value))
                raise LookupError
            self._taken[path] = options[0]
        return Part(self._taken[path])
