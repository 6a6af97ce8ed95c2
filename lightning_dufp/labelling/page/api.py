"""The page's three questions, answered from a ``Review``. What a tab shows, skips or can undo stays in the browser."""

import hashlib
import os
import threading
from collections import Counter
from datetime import timedelta
from typing import Any

import numpy as np

from lightning_dufp.errors import DuFPError
from lightning_dufp.labelling.page.cards import Cards, Json
from lightning_dufp.labelling.stamp import Stamp
from lightning_dufp.ranking.digest import ranking_digest
from lightning_dufp.ranking.table import RankingTable
from lightning_dufp.reporting.previews import Convert
from lightning_dufp.reporting.stored import given_or_stored
from lightning_dufp.review.session import Session

_SIDE = 768
_MAX_CARDS = 64
_DRAW = 25
_MAX_AGE = 10**12  # Milliseconds.
_PAIRS, _CURVE_POINTS = 6, 120
_NOT_STORED = (
    "The run's folder holds none for it. Start the page with `--pool FILE`, a list of the pool's texts, image paths "
    "or images, or from Python with `review.serve(dataset)`."
)
_NOT_SHOWN = "Pass `preview=` to `review.serve`: a function from an item of your data set to an image or a text."
_ONLY_NUMBERS = "If these numbers stand for a text or a picture, show that with `preview=` or `--pool FILE`."


def _class_names(ranking: RankingTable) -> list[str]:
    seen = max(int(ranking.prediction.max()), int(ranking.rival.max())) + 1 if len(ranking.score) else 0
    count = ranking.classes or max(len(ranking.class_names or ()), seen)
    names = [str(ranking.class_name(number)) for number in range(count)]
    uses = Counter(names)  # ImageNet has two classes called "crane".
    return [name if uses[name] == 1 and name.strip() else f"{name} ({n})".strip() for n, name in enumerate(names)]


def _numbers(request: Json, name: str, below: int) -> list[int]:
    values = request.get(name)
    if not isinstance(values, list) or not all(type(value) is int and 0 <= value < below for value in values):
        raise DuFPError(f"`{name}` must be a list of whole numbers from 0 to {below - 1}.")
    return values


class Api:
    def __init__(
        self, review: Session, pool: Any = None, reference: Any = None, preview: Convert | None = None
    ) -> None:
        ranking = review.ranking
        previews = given_or_stored(ranking, pool, reference, preview, review.folder, review.dataloader_idx, _SIDE)
        self._review, self._cards = review, Cards(ranking, *previews)
        self._names, self._size = _class_names(ranking), len(ranking.score)
        self._cure = _NOT_STORED if pool is None else _NOT_SHOWN
        # Labels that a browser still holds go only to the same store, for the same inputs and classes.
        store = review.store_path.resolve() if review.store_path else (os.getpid(), id(review))
        identity = (store, ranking.pool_id or ranking_digest(ranking), self._names)
        self._key = hashlib.sha256(ascii(identity).encode()).hexdigest()[:24]
        self._replaced: dict[str, dict[int, int]] = {}  # For each change, the labels that it found.
        self._storing, self._drawing = threading.Lock(), threading.Lock()

    def describe(self, request: Json) -> Json:
        review = self._review
        return {
            "key": self._key,
            "classes": self._names,
            "inputs": len(review.ranking),
            "ranker": review.ranking.ranker,
            "folder": review.folder,
            "lasting": review.store_path is not None,
            "cure": self._cure,
            "numbers": _ONLY_NUMBERS,
            "stamp": str(Stamp.of(review.ranking)),
        }

    def store(self, request: Json) -> Json:
        """Apply one change, once, however many tabs send it. It is in the store before this returns.

        The reply has the labels that the change found, which an undo needs, and those of them that differ from it.
        """
        source, change = self._source(request), str(request.get("id"))
        positions, labels = _numbers(request, "positions", self._size), _numbers(request, "labels", len(self._names))
        if len(positions) != len(labels) or "id" not in request:
            raise DuFPError("A change needs an id, and one label for each position.")
        if type(age := request.get("age", 0)) is not int or not 0 <= age < _MAX_AGE:
            raise DuFPError("`age` must be the milliseconds since the key was pressed.")
        given = dict(zip(positions, labels, strict=True))
        passive = _numbers({"passive": []} | request, "passive", self._size)
        with self._storing:
            if "undoes" in request:
                if change not in self._replaced:
                    self._undo(given, self._earlier(request), source)
                    self._replaced[change] = {}
                return {}
            if change not in self._replaced:
                self._replaced[change] = self._review.add_late(given, source, timedelta(milliseconds=age), passive)
            found, now = self._replaced[change], self._review.labels
        met = [(position, label) for position, label in found.items() if label >= 0]
        clashes = [
            {"position": position, "theirs": label, "kept": int(now[position]) != given.get(position)}
            for position, label in met
            if label != given.get(position)
        ]
        return {"found": met, "clashes": clashes}

    def _earlier(self, undo: Json) -> dict[int, int]:
        """What the undone change found. After a restart, only the browser remembers."""
        if (found := self._replaced.get(str(undo["undoes"]))) is not None:
            return found
        request = {"had": [], "earlier": []} | undo
        had, earlier = _numbers(request, "had", self._size), _numbers(request, "earlier", len(self._names))
        return dict(zip(had, earlier, strict=False))

    def _undo(self, given: dict[int, int], earlier: dict[int, int], source: str) -> None:
        now = self._review.labels
        positions = [position for position, label in given.items() if now[position] == label]  # Others are not ours.
        again = {position: earlier[position] for position in positions if earlier.get(position, -1) >= 0}
        self._review.put(again, source)
        if fresh := [position for position in positions if position not in again]:
            self._review.withdraw(fresh)

    def upcoming(self, request: Json) -> Json:
        """The next inputs, the cards that the tab lacks, which of those on its screen have a label, and progress."""
        blind, count = self._source(request) == "draw", request.get("count")
        shown, without, have = (_numbers(request, name, self._size) for name in ("shown", "without", "have"))
        if type(count) is not int or not 0 < count <= _MAX_CARDS or len(shown) > _MAX_CARDS:
            raise DuFPError(f"Ask for 1 to {_MAX_CARDS} inputs at a time.")
        queue = (self._draws if blind else self._picks)(count, set(without))[:count]
        labels = self._review.labels
        return {
            "queue": queue,
            "cards": [self._cards.card(position, blind) for position in {*shown, *queue}.difference(have)],
            "labelled": [position for position in shown if labels[position] >= 0],
            "progress": self._progress(),
        }

    def _source(self, request: Json) -> str:
        if request.get("run") != self._key:
            raise DuFPError("The server at this address now has another pool. Start the page for this tab's run again.")
        if (source := request.get("source")) not in ("pick", "draw"):
            raise DuFPError("`source` must be pick or draw.")
        return str(source)

    def _picks(self, count: int, without: set[int]) -> list[int]:
        picks = self._review.next(min(count + len(without), len(self._review.ranking)))
        return [position for position in picks.tolist() if position not in without]

    def _draws(self, count: int, without: set[int]) -> list[int]:
        with self._drawing:
            pending = self._review.drawn.tolist()
            if len(set(pending) - without) < count:
                self._review.sample(_DRAW, open_ended=True)
                pending = self._review.drawn.tolist()
        return [position for position in pending if position not in without]

    def _progress(self) -> Json:
        progress = self._review.progress()
        found = [0, *progress.found]
        spent = np.unique(np.linspace(0, len(found) - 1, _CURVE_POINTS).round().astype(int)).tolist()
        estimate = progress.estimate
        return {
            "labelled": progress.labelled,
            "faults": progress.faults,
            "recent": progress.recent,
            "hit_rate": progress.recent_hit_rate,
            "found": [[labels, found[labels]] for labels in spent],
            "confused": progress.confused[:_PAIRS],
            "caveats": progress.caveats,
            "estimate": estimate
            and {
                "accuracy": estimate.accuracy,
                "low": estimate.accuracy_low,
                "high": estimate.accuracy_high,
                "faults": estimate.faults,
                "draws": estimate.draws,
            },
        }
