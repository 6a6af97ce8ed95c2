"""Which of today's classes a label means, if it was stored under another list of classes."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import takewhile

from lightning_dufp.review.records import Origin
from lightning_dufp.tables.cells import as_number, folded, tidy, whole_numbers

GONE, UNSURE = -1, -2
_FEW, _MANY = 3, 8  # Predictions: fewer than the first show nothing, and the second can show a clear pattern.
_CLEAR = 0.7

Pairs = Counter[tuple[int, int]]


def _words(name: str) -> list[str]:
    return re.split(r"[\s_\-:/.]+", folded(name))


def _stems(names: Sequence[str]) -> list[str]:
    """The names without the words that all of them start or end with."""
    words = [_words(name) for name in names]
    sides = (zip(*(row[::step] for row in words), strict=False) for step in (1, -1))
    start, end = (len(list(takewhile(lambda column: len(set(column)) == 1, side))) for side in sides)
    return [" ".join(row[start : len(row) - end]) for row in words]


def _paired(old: dict[int, str], new: dict[int, str]) -> dict[int, int]:
    """Only names that stand once on each side."""
    olds, news, places = Counter(old.values()), Counter(new.values()), {name: place for place, name in new.items()}
    return {place: places[name] for place, name in old.items() if olds[name] == news[name] == 1}


def _by_name(old: Sequence[str], new: Sequence[str]) -> dict[int, int]:
    """Exactly first, and then more loosely, as the cells of a sheet are matched."""
    found: dict[int, int] = {}
    keys: list[Callable[[str], str]] = [str, tidy, folded, as_number, lambda name: " ".join(_words(name))]
    for key in keys:
        taken = set(found.values())
        found |= _paired(
            {place: key(name) for place, name in enumerate(old) if place not in found},
            {place: key(name) for place, name in enumerate(new) if place not in taken},
        )
    stems = _paired(dict(enumerate(_stems(old))), dict(enumerate(_stems(new))))
    return stems if len(found) < len(stems) == min(len(old), len(new)) else found


def _totals(pairs: Pairs, side: int) -> Counter[int]:
    totals = Counter[int]()
    for pair, count in pairs.items():
        totals[pair[side]] += count
    return totals


def _crossed(pairs: Pairs, meaning: Callable[[int], int]) -> list[tuple[int, int]]:
    """Old and new classes that the two models predict for the same inputs, though ``meaning`` parts them."""
    olds, news = _totals(pairs, 0), _totals(pairs, 1)
    clear = [(a, b) for (a, b), count in pairs.items() if count >= max(_MANY, _CLEAR * max(olds[a], news[b]))]
    crossed = [(a, b) for a, b in clear if 0 <= meaning(a) != b]
    return crossed if len(crossed) > 1 else []  # One alone may be a model's mistake.


def _by_predictions(nameless: set[int], free: set[int], pairs: Pairs) -> dict[int, int]:
    """The fate of the old classes whose names are gone. ``free`` are the new classes whose names are new."""
    olds, strays, to_free = _totals(pairs, 0), Counter[int](), Counter[int]()
    for (a, b), count in pairs.items():
        to_free[a] += count * (b in free)
        for number in (a, b) if a != b else ():
            strays[number] = max(strays[number], count)
    in_place = nameless & free
    renamed = 2 * sum(pairs[n, n] for n in in_place) > sum(olds[n] for n in in_place)

    def fate(number: int) -> int:
        if renamed and number in in_place and strays[number] <= max(pairs[number, number], _FEW - 1):
            return number
        return GONE if not free or (olds[number] >= _FEW and 2 * to_free[number] < olds[number]) else UNSURE

    return {number: fate(number) for number in nameless}


class ClassMap:
    """Turns the class numbers of ``old`` into those of ``new``, which has ``classes`` of them.

    Names decide. A class that got a new name keeps its number only if the two rankings' predictions bear that out.
    Otherwise it is ``GONE``, or ``UNSURE`` where it may be one of the new classes.

    Attributes:
        crossed: Pairs of an old and a new class that the predictions join, against their names or numbers.
    """

    def __init__(self, old: Origin, new: Origin, classes: int | None, same_order: bool = True) -> None:
        probes = zip(old.probe, new.probe, strict=True) if same_order else ()
        pairs = Counter(pair for pair in probes if min(pair) >= 0)
        self.old, self._limit = old, len(new.class_names) if new.class_names else classes
        self._moved: dict[int, int] | None = None
        if old.class_names and new.class_names and old.class_names != new.class_names:
            named = _by_name(old.class_names, new.class_names)
            if all(map(whole_numbers, old.class_names)) and _crossed(pairs, lambda number: named.get(number, GONE)):
                named = {}  # Names such as 0 to 5 may have become 1 to 6.
            free = set(range(len(new.class_names))) - set(named.values())
            self._moved = named | _by_predictions(set(range(len(old.class_names))) - set(named), free, pairs)
        elif old.class_names != new.class_names and _crossed(pairs, self):
            self._moved = {}  # Only one side has names, and the numbers cannot stand in for them.
        self.crossed = _crossed(pairs, self)

    def __call__(self, label: int) -> int:
        if self._moved is not None or label < 0:
            return (self._moved or {}).get(label, UNSURE)
        return label if self._limit is None or label < self._limit else GONE


def name_in(origin: Origin, label: int) -> str:
    names = origin.class_names or ()
    return names[label] if 0 <= label < len(names) else str(label)


class Classes:
    """A ranking's classes, followed by those that only labels have. No prediction is ever one of those."""

    def __init__(self, origin: Origin, count: int | None, same_order: bool = True) -> None:
        self.origin, self.count, self.names = origin, count, origin.class_names
        self.known = len(self.names) if self.names else count
        self._same_order = same_order

    def map_of(self, old: Origin) -> ClassMap:
        return ClassMap(old, self.origin, self.known, self._same_order)

    def beyond(self, old: Origin, label: int) -> int:
        """The number for a class of ``old`` that the model lacks."""
        if not self.names:
            number = max(label, self.known or 0)
            self.count = max(self.count or 0, number + 1)
            return number
        if (name := name_in(old, label)) not in self.names[self.known :]:
            self.names = (*self.names, name)
            self.count = len(self.names)
        return self.names.index(name, self.known or 0)

    def origin_for(self, labels: Iterable[int | None]) -> Origin:
        """What to store these labels under, so that each has its name."""
        beyond = self.known is not None and any((label or 0) >= self.known for label in labels)
        return replace(self.origin, class_names=self.names) if beyond else self.origin
