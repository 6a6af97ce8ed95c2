"""Batches and outputs as trees: containers of any kind, with tensors and plain values for leaves."""

import copy
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from enum import Enum
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

Key = str | int
Path = tuple[Key, ...]  # The keys that lead to a part of a tree.

_MAX_DEPTH = 6


class Record(dict[Key, object]):
    """Stands for a mapping or an object whose own class is not at hand."""

    def __getattr__(self, name: str) -> object:
        if name not in self:
            raise AttributeError(name)
        return self[name]


def _is_mapping(value: object) -> bool:
    return isinstance(value, Mapping) or all(hasattr(type(value), name) for name in ("keys", "__getitem__"))


def is_column(value: object) -> bool:
    """A list with one text or number for each row is a leaf, as a tensor is."""
    return isinstance(value, list | tuple) and len(value) > 0 and all(isinstance(x, str | int | float) for x in value)


def children(value: Any) -> dict[Key, Any] | None:
    """The parts of a container by key, or None for a leaf."""
    if isinstance(value, Tensor | np.ndarray | nn.Module | str | Enum | type | ModuleType) or is_column(value):
        return None
    if isinstance(value, list | tuple):
        return dict(enumerate(value))
    if _is_mapping(value):
        return {key: value[key] for key in value.keys()}  # noqa: SIM118 - it need not be iterable
    if is_dataclass(value):
        return {entry.name: getattr(value, entry.name) for entry in fields(value)}
    if hasattr(value, "__dict__") and any(isinstance(x, Tensor) for x in vars(value).values()):
        return dict(vars(value))
    return None


def leaves(tree: object, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    parts = children(tree) if len(path) < _MAX_DEPTH else None
    if parts is None:
        yield path, tree
    for key, part in (parts or {}).items():
        yield from leaves(part, (*path, key))


def tensors(tree: object) -> dict[Path, Tensor]:
    return {path: leaf for path, leaf in leaves(tree) if isinstance(leaf, Tensor)}


def at(tree: Any, path: Path) -> Any:
    for key in path:
        parts = tree if isinstance(tree, list | tuple) or _is_mapping(tree) else children(tree)
        if parts is None:
            raise KeyError(key)
        tree = parts[key]
    return tree


def map_leaves(change: Callable[[Any], object], tree: Any, depth: int = 0) -> Any:
    """A new tree of the same classes. The old one is not changed."""
    parts = children(tree) if depth < _MAX_DEPTH else None
    if parts is None:
        return change(tree)
    parts = {key: map_leaves(change, part, depth + 1) for key, part in parts.items()}
    if isinstance(tree, list | tuple):
        return type(tree)._make(parts.values()) if hasattr(tree, "_make") else type(tree)(parts.values())
    if _is_mapping(tree) and not hasattr(tree, "__setitem__"):
        return Record(parts)
    new = copy.copy(tree)
    for key, part in parts.items():
        if _is_mapping(tree):
            new[key] = part
        else:
            object.__setattr__(new, str(key), part)
    return new


def shallow_copy(batch: object) -> Any:
    """A step may pop the labels from its batch."""
    return map_leaves(lambda leaf: leaf, batch)


def clone(batch: object) -> Any:
    """A step may also change its inputs in place."""
    return map_leaves(
        lambda x: x.detach().clone() if isinstance(x, Tensor) else copy.copy(x) if _is_rows(x) else x, batch
    )


def plain(tensor: Tensor) -> Tensor:
    """Without its graph and its subclass, whose own arithmetic would otherwise run in ours."""
    return (tensor if type(tensor) is Tensor else Tensor.as_subclass(tensor, Tensor)).detach()


def _is_rows(leaf: object) -> bool:
    return is_column(leaf) or (isinstance(leaf, Tensor | np.ndarray) and leaf.ndim > 0)


def _lengths(batch: object) -> list[tuple[int, bool]]:
    found = [leaf for _, leaf in leaves(batch) if _is_rows(leaf) and not getattr(leaf, "is_nested", False)]
    return [(len(leaf), getattr(leaf, "ndim", 1) == 1) for leaf in found]


def likely_rows(batch: object) -> int | None:
    """How many inputs a batch seems to hold. Flat parts weigh more, since sequences may have time first."""
    votes: Counter[int] = Counter()
    for length, is_flat in _lengths(batch):
        votes[length] += 3 if is_flat else 2
    return next((length for length, _ in votes.most_common(1)), None)


def take_rows(batch: object, rows: Tensor, count: int) -> Any:
    """Some of a batch's ``count`` rows, or None unless every part has one row for each input."""
    if {length for length, _ in _lengths(batch)} != {count}:
        return None

    def take(leaf: Any) -> object:
        if isinstance(leaf, Tensor) and leaf.ndim:
            return leaf.index_select(0, rows.to(leaf.device))
        if is_column(leaf):
            return type(leaf)(leaf[row] for row in rows.tolist())
        return leaf[rows.numpy()] if _is_rows(leaf) else leaf

    return map_leaves(take, batch)


def equal(first: object, second: object) -> bool:
    """Whether two trees hold the same tensors and columns."""
    ours, theirs = ({path: leaf for path, leaf in leaves(tree) if _is_rows(leaf)} for tree in (first, second))
    return ours.keys() == theirs.keys() and all(_same(leaf, theirs[path]) for path, leaf in ours.items())


def _same(first: Any, second: Any) -> bool:
    if not (isinstance(first, Tensor) and isinstance(second, Tensor)):
        return type(first) is type(second) and np.array_equal(first, second)
    first, second = (plain(x).to_dense().cpu() for x in (first, second))
    return first.shape == second.shape and bool(((first == second) | (first.isnan() & second.isnan())).all())


def to_device(batch: object, device: torch.device | str) -> Any:
    return map_leaves(lambda leaf: leaf.to(device) if isinstance(leaf, Tensor) else leaf, batch)


def encode(tree: Any, other: Callable[[Any], object]) -> object:
    """As JSON. ``other`` encodes a leaf that JSON lacks, or raises a TypeError."""
    if tree is None or type(tree) in (str, int, float, bool):
        return tree
    if isinstance(tree, list | tuple) and not hasattr(tree, "_make"):
        return {"tuple" if isinstance(tree, tuple) else "list": [encode(part, other) for part in tree]}
    if (parts := children(tree)) is None or not all(isinstance(key, str | int) for key in parts):
        return {"leaf": other(tree)}
    if isinstance(tree, tuple):
        return {"tuple": [encode(part, other) for part in tree]}
    return {"record": [[key, encode(part, other)] for key, part in parts.items()]}


def decode(stored: Any, other: Callable[[Any], object]) -> Any:
    if not isinstance(stored, dict):
        return stored
    ((kind, content),) = stored.items()
    if kind == "leaf":
        return other(content)
    if kind == "record":
        return Record((key, decode(part, other)) for key, part in content)
    return (tuple if kind == "tuple" else list)(decode(part, other) for part in content)
