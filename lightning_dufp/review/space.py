"""The pool as unit vectors of a few dimensions, and its division into cells of neighbours."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from lightning_dufp.review.hints import Hints
from lightning_dufp.review.records import Ints

Points = NDArray[np.float32]

_DIMENSIONS = 64
_PENULTIMATE_WEIGHT = 0.7  # Against 1 for an earlier layer: the head has already used what this one knows.
_RIVAL_WEIGHT = 0.5
_RANK_WEIGHT = 0.2
_SAMPLE = 4096
_VALUES_PER_CHUNK = 1 << 18


def _unit(rows: np.ndarray) -> Points:
    """A row that is zero or not finite becomes zero."""
    with np.errstate(all="ignore"):
        points = rows.astype(np.float32)
        lengths = np.sqrt(np.einsum("ij,ij->i", points, points))
        points /= lengths[:, None]
    points[~(np.isfinite(lengths) & (lengths > 1e-15))] = 0
    return points


def _main_directions(rows: Points, count: int) -> Points:
    """Orthonormal columns that nearly span the first principal components, found by power iteration."""
    directions = np.random.default_rng(0).standard_normal((rows.shape[1], count), np.float32)
    for _ in range(3):
        directions = np.linalg.qr(rows.T @ (rows @ directions))[0]
    return directions


def from_features(layers: Sequence[np.ndarray], rows: Ints) -> Points:
    """Centre each layer on the pool and scale it to unit length, then join the layers and keep the main directions."""
    sample = np.sort(np.random.default_rng(0).choice(rows, min(len(rows), _SAMPLE), replace=False))
    means = [_unit(layer[sample]).mean(0) for layer in layers]

    def joined(part: Ints | slice) -> Points:
        blocks = [_unit(_unit(layer[part]) - mean) for layer, mean in zip(layers, means, strict=True)]
        blocks[0] *= _PENULTIMATE_WEIGHT
        return np.hstack(blocks)

    width = sum(layer.shape[1] for layer in layers)
    directions = _main_directions(joined(sample), _DIMENSIONS) if width > _DIMENSIONS else None
    points = np.empty((len(layers[0]), min(width, _DIMENSIONS)), np.float32)
    step = max(_VALUES_PER_CHUNK // width, 256)
    for part in (slice(start, start + step) for start in range(0, len(points), step)):
        points[part] = _unit(joined(part) if directions is None else joined(part) @ directions)
    return points


def from_classes(hints: Hints) -> Points:
    """With no features, inputs are alike if they are torn between the same classes, and are ranked alike."""
    classes = max(hints.prediction.max(), hints.rival.max()) + 2  # The last row is for -1.
    width = min(classes, _DIMENSIONS - 2)
    codes = _unit(np.eye(classes) if classes == width else np.random.default_rng(0).normal(size=(classes, width)))
    parts = [codes[hints.prediction] + _RIVAL_WEIGHT * codes[hints.rival], _RANK_WEIGHT * hints.suspicion]
    return _unit(np.hstack(parts, dtype=np.float32))


def cells(points: Points, rows: Ints, size: int) -> Iterator[Ints]:
    """Halve ``rows`` across their main direction, again and again, until each part has at most ``size``."""
    if len(rows) <= size:
        yield rows
        return
    sample = points[rows[:: len(rows) // 512 + 1]]
    direction = _main_directions(sample - sample.mean(0), 1)[:, 0]
    along = np.concatenate([points[part] @ direction for part in np.array_split(rows, len(rows) // _SAMPLE + 1)])
    for half in np.array_split(np.argpartition(along, len(rows) // 2), 2):
        yield from cells(points, rows[np.sort(half)], size)
