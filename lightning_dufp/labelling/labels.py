"""Matches a sheet's rows to a ranking's inputs and classes."""

import difflib
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from functools import cached_property

import torch
from torch import Tensor

from lightning_dufp.arrays import UNKNOWN
from lightning_dufp.errors import DuFPError
from lightning_dufp.files import PathLike
from lightning_dufp.labelling.table import Row, Table, read_tables, tidy
from lightning_dufp.ranking.core import Ranking
from lightning_dufp.tables.cells import unprotect

_DECIMAL = re.compile(r"[+-]?\d{1,30}(?:[.,]\d*)?(?:e[+-]?\d{1,2})?", re.IGNORECASE)
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:[., '’]\d{3}){1,9}(?:[.,]0{1,2})?")  # noqa: RUF001


def whole_numbers(cell: str) -> list[int]:
    """Every whole number that a cell could mean: 3, 3.0 and 3,0 give one, but 3.000 gives two."""
    text, found = unprotect(tidy(cell)), set()
    if _DECIMAL.fullmatch(text) and (value := Decimal(text.replace(",", "."))) == value.to_integral_value():
        found.add(int(value))
    if _GROUPED.fullmatch(text):
        found.add(int(re.sub(r"\D", "", re.sub(r"[.,]0{1,2}$", "", text))))
    return sorted(found)


class _Names:
    """Looks a cell up among names: exactly first, and then more loosely."""

    def __init__(self, names: Iterable[object], *looser: Callable[[str], str]) -> None:
        self._names = [None if name is None else str(name) for name in names]
        self._keys = (str, tidy, *looser)
        self._places: dict[int, dict[str, list[int]]] = {}

    def find(self, cell: str, is_csv: bool) -> list[int]:
        for level, key in enumerate(self._keys):
            if level not in self._places:
                self._places[level] = defaultdict(list)
                for place, name in enumerate(self._names):
                    if name is not None:
                        self._places[level][key(name)].append(place)
            forms = (unprotect(cell if level == 0 else tidy(cell)), cell)
            for form in forms if is_csv else reversed(forms):
                if places := self._places[level].get(key(form)):
                    return places
        return []


def _folded(text: str) -> str:
    return tidy(text).casefold()


def _as_number(text: str) -> str:
    numbers = whole_numbers(text)
    return str(numbers[0]) if len(numbers) == 1 else _folded(text)


class _Matcher:
    def __init__(self, ranking: Ranking) -> None:
        self._ranking = ranking
        self._ranked = (~ranking.score.isnan()).tolist()
        self._names = list(ranking.class_names or ())
        self._classes = _Names(self._names, _folded, _as_number)
        # With classes named "1", "2", "3", a number that is no name must not be taken as a place in that list.
        self._takes_numbers = all(whole_numbers(name) in ([], [place]) for place, name in enumerate(self._names))

    @cached_property
    def _ids(self) -> _Names:
        ids = self._ranking.ids or []
        return _Names(ids, *([] if any(isinstance(value, str) for value in ids) else [_as_number]))

    def position(self, row: Row, is_csv: bool) -> int:
        ids = self._ranking.ids
        if tidy(row.index):
            found = [n for n in whole_numbers(row.index) if 0 <= n < len(self._ranked) and self._ranked[n]]
            if ids is not None and tidy(row.id) and found:
                named = [n for n in found if _Names([ids[n]], _as_number).find(row.id, is_csv)]
                if not named:
                    raise DuFPError(
                        f"index {found[0]} has the id {ids[found[0]]!r} in the ranking, but {row.id!r} here. "
                        "Use the ranking of the pool that this sheet was made from"
                    )
                found = named
            what = f"index {tidy(row.index)!r}"
        elif not tidy(row.id):
            raise DuFPError("there is a label, but no index or id. Fill it in, or remove the row")
        elif ids is None:
            raise DuFPError("the row has only an id, and the ranking has no ids. Add an `index` column")
        else:
            found, what = self._ids.find(row.id, is_csv), f"id {row.id!r}"
        if not found:
            raise DuFPError(f"the {what} is not in the ranking. Correct it, or use this sheet's own ranking")
        if len(found) > 1:
            raise DuFPError(f"the {what} could mean the inputs {found[:5]}. Give its `index`, as plain digits")
        return found[0]

    def label(self, cell: str, is_csv: bool) -> int:
        found, limit = self._classes.find(cell, is_csv), len(self._names) or self._ranking.classes
        if not found and self._takes_numbers:
            found = [number for number in whole_numbers(cell) if UNKNOWN <= number < (limit or 2**31)]
        if len(found) == 1:
            return found[0]
        if found:
            raise DuFPError(f"the label {tidy(cell)!r} could mean the classes {found}. Write it exactly")
        if near := difflib.get_close_matches(tidy(cell), self._names, 1):
            cure = f"Did you mean {near[0]!r}?"
        elif self._names:
            cure = f"Use a class name such as {self._names[0]!r}, or leave the cell empty"
        else:
            cure = f"The ranking has no class names, so use a number from 0{f' to {limit - 1}' if limit else ''}"
        raise DuFPError(f"the label {tidy(cell)!r} is not a known class. {cure}")

    def match(self, table: Table, path: PathLike) -> list[tuple[int, int, str]]:
        """Return each row's position, label and place in the file."""
        matched, labels = [], {}
        for row in table.rows:
            where = f"{path}, line {row.line}"
            try:
                if row.label not in labels:
                    labels[row.label] = self.label(row.label, table.is_csv)
                matched.append((self.position(row, table.is_csv), labels[row.label], where))
            except DuFPError as error:
                hint = (
                    " The file is not UTF-8; if its letters look wrong, save it as CSV UTF-8." * table.guessed_encoding
                )
                raise DuFPError(f"{where}: {error}{'' if str(error).endswith('?') else '.'}{hint}") from None
        return matched

    def match_file(self, path: PathLike) -> list[tuple[int, int, str]]:
        """A code page is right if every id and class reads as a known one under it."""
        errors = []
        for table in read_tables(path):
            try:
                return self.match(table, path)
            except DuFPError as error:
                errors.append(error)
        raise errors[0]


def read_labels(sheets: PathLike | Sequence[PathLike], ranking: Ranking) -> Tensor:
    """Read one or more labelled sheets. Return the labels in pool order, with -1 where there is none.

    A sheet is a CSV, TSV or xlsx table with a ``label`` column, and an ``index`` or ``id`` column.
    """
    matcher = _Matcher(ranking)
    seen: dict[int, tuple[int, str]] = {}
    for path in [sheets] if isinstance(sheets, str | os.PathLike) else sheets:
        for position, label, where in matcher.match_file(path):
            if label != UNKNOWN and (first := seen.setdefault(position, (label, where)))[0] != label:
                raise DuFPError(
                    f"{where}: input {position} has two labels, {ranking._class_name(label)!r} here and "
                    f"{ranking._class_name(first[0])!r} at {first[1]}. Keep one."
                )
    labels = torch.full((len(ranking.score),), UNKNOWN)
    labels[list(seen)] = torch.tensor([label for label, _ in seen.values()], dtype=torch.int64)
    return labels
