"""The six surprise methods of dnn-tip, ranked by the surprise itself and not by its coverage.

Departures: they learn from at most 5,000 training inputs. The density methods keep the features that vary most (at
most 64, and a quarter of the inputs), with a trace of noise, since a covariance of dead neurons has no inverse.
"""

import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout

import numpy as np
from dnn_tip.surprise import DSA, LSA, MDSA, MLSA, MultiModalSA

_MAX_TRAIN, _MAX_FEATURES, _MIN_CLASS = 5000, 64, 8
Surprise = Callable[[np.ndarray], np.ndarray]


@contextmanager
def _quiet() -> Iterator[None]:
    with warnings.catch_warnings(), redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        warnings.simplefilter("ignore")
        yield


def _fit_one(kind: str, rows: np.ndarray) -> Surprise:
    columns = np.argsort(-rows.var(0))[: min(_MAX_FEATURES, len(rows) // 4)]
    rows = rows[:, columns] + 1e-3 * rows.std() * np.random.randn(len(rows), len(columns))
    if kind == "LSA":
        kde = LSA(rows).kde
        return lambda points: -kde.logpdf(points[:, columns].T)  # The density itself underflows.
    if kind == "MMDSA":
        model = MultiModalSA.build_with_kmeans(rows, None, lambda part, _: MDSA(part), range(2, 5), n_init=2)
    else:
        model = MLSA(rows, num_components=3) if kind == "MLSA" else MDSA(rows)
    return lambda points: model(points[:, columns].astype(float), None)


def fit_surprise(
    name: str, features: np.ndarray, predicted: np.ndarray
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """The training set is in random order, so its first rows are a sample."""
    features, predicted = features[:_MAX_TRAIN].astype(float), predicted[:_MAX_TRAIN]
    classes = np.flatnonzero(np.bincount(predicted) >= _MIN_CLASS)
    with _quiet():
        if name == "LSA":
            whole = _fit_one("LSA", features)
            return lambda points, _: whole(points)
        if name == "PC-DSA":
            dsa = DSA(features.astype(np.float32), predicted, badge_size=25)
            models = {c: lambda points, c=c: dsa(points, np.full(len(points), c)) for c in classes}
        else:
            models = {c: _fit_one(name.removeprefix("PC-"), features[predicted == c]) for c in classes}

    def score(points: np.ndarray, own: np.ndarray) -> np.ndarray:
        surprise = np.full(len(points), np.inf)  # For a class that training hardly ever saw predicted.
        with _quiet():
            for c in np.intersect1d(own, classes):
                surprise[own == c] = models[c](points[own == c])
        return np.nan_to_num(surprise, nan=np.inf)

    return score
