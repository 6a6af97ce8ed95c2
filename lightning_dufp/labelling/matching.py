"""Matches a sheet's rows to a ranking's inputs and classes."""

import difflib
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np

from lightning_dufp.errors import DuFPError, warn
from lightning_dufp.files import PathLike
from lightning_dufp.labelling.rows import Row, Table, read_tables
from lightning_dufp.labelling.stamp import Stamp, looks_like
from lightning_dufp.ranking.table import Ints, RankingTable
from lightning_dufp.tables.cells import as_number, folded, tidy, unprotect, whole_numbers

UNKNOWN = -1
_NO_LABEL = {
    *("", "skip", "skipped", "pass", "unsure", "not sure", "uncertain", "unclear", "unknown", "ambiguous", "idk"),
    *("don't know", "dont know", "can't tell", "cant tell", "cannot tell", "no idea", "todo", "to do", "tbd", "later"),
    *("unlabeled", "unlabelled", "not labeled", "not labelled", "no label", "n/a", "na", "n.a", "nan", "none", "null"),
}
_MARKS = " ?!.-_#*<>()[]\u2013\u2014\u2026\u00bf\uff1f"
_PASS_FORCE = "pass --force (in Python, `read_labels(..., force=True)`)"
_FORCE = f"If it is the same pool in the same order, {_PASS_FORCE}."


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


class _Matcher:
    def __init__(self, ranking: RankingTable) -> None:
        self._ranking = ranking
        self._ranked = ~np.isnan(ranking.score)
        self._names = list(ranking.class_names or ())
        self._classes = _Names(self._names, folded, as_number)
        # With classes named "1", "2", "3", a number that is no name must not be taken as a place in that list.
        self._takes_numbers = all(whole_numbers(name) in ([], [place]) for place, name in enumerate(self._names))

    @cached_property
    def _ids(self) -> _Names:
        ids = self._ranking.ids or []
        return _Names(ids, *([] if any(isinstance(value, str) for value in ids) else [as_number]))

    def position(self, row: Row, is_csv: bool) -> int:
        ids = self._ranking.ids
        if tidy(row.index):
            found = [n for n in whole_numbers(row.index) if 0 <= n < len(self._ranked) and self._ranked[n]]
            if ids is not None and tidy(row.id) and found:
                named = [n for n in found if _Names([ids[n]], as_number).find(row.id, is_csv)]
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

    def _meanings(self, cell: str, is_csv: bool) -> list[int]:
        if found := self._classes.find(cell, is_csv):
            return found
        numbers = whole_numbers(cell)
        if numbers == [UNKNOWN] or unprotect(folded(cell)).replace("\u2019", "'").strip(_MARKS) in _NO_LABEL:
            return [UNKNOWN]
        limit = len(self._names) or self._ranking.classes or 2**31
        return [number for number in numbers if 0 <= number < limit and self._takes_numbers]

    def label(self, cell: str, is_csv: bool) -> int:
        if len(found := self._meanings(cell, is_csv)) == 1:
            return found[0]
        if found:
            raise DuFPError(f"the label {tidy(cell)!r} could mean the classes {found}. Write it exactly")
        if cell.startswith("=") and not is_csv:
            cure = "If it is a formula, its result was never saved. Open the file in a spreadsheet, and save it again"
        elif near := difflib.get_close_matches(tidy(cell), self._names, 1):
            cure = f"Did you mean {near[0]!r}?"
        elif self._names:
            cure = f"Use one class name, such as {self._names[0]!r}, or leave the cell empty"
        else:
            limit = self._ranking.classes
            cure = f"The ranking has no class names, so use a number from 0{f' to {limit - 1}' if limit else ''}"
        raise DuFPError(f"the label {tidy(cell)!r} is not a known class. {cure}")

    def match(self, table: Table, force: bool) -> list[tuple[int, int, str]]:
        """Return each labelled row's position, label and place in the file."""
        matched, labels = [], {}
        for row in table.labelled:
            try:
                if row.label not in labels:
                    labels[row.label] = self.label(row.label, table.is_csv)
                if labels[row.label] != UNKNOWN:
                    position = self.position(row, table.is_csv)
                    if not force and (stamp := Stamp.parse(row.pool)):
                        self._require_whole(row, position, stamp, table.is_csv)
                    matched.append((position, labels[row.label], row.where))
            except DuFPError as error:
                hint = " The file is not UTF-8; if its letters look wrong, save it as UTF-8." * table.guessed_encoding
                raise DuFPError(f"{row.where}: {error}{'' if str(error).endswith('?') else '.'}{hint}") from None
        return matched

    def _require_whole(self, row: Row, position: int, stamp: Stamp, is_csv: bool) -> None:
        """Refuse a row whose other cells were written for another input, or whose number is of another class."""
        ranking, agrees = self._ranking, dict[str, bool]()
        if (written := Stamp.position_in(row.pool)) is not None:
            agrees["pool"] = written == position
        if stamp.order == self._stamp.order:
            if ranks := whole_numbers(row.rank):
                agrees["rank"] = int(self._ranks[position]) in ranks
            sides = [(row.prediction, ranking.prediction[position]), (row.rival, ranking.rival[position])]
            read = [(self._meanings(cell, is_csv), number) for cell, number in sides]
            shown = [number in found for found, number in read if found not in ([], [UNKNOWN])]
            if shown and not stamp.other_classes(self._stamp):
                agrees["prediction"] = all(shown)
        # Where most of them agree with the index, it is the odd one that was changed.
        if (against := [f"`{name}`" for name, same in agrees.items() if not same]) and 2 * len(against) >= len(agrees):
            raise DuFPError(
                f"the row names input {position}, but it holds another input's cells ({', '.join(against)}). "
                "A column was probably renumbered, or sorted without the others. Undo that, or if the rows are right "
                f"as they are, {_PASS_FORCE}"
            )
        if stamp.other_classes(self._stamp) and not self._classes.find(row.label, is_csv):
            raise DuFPError(
                f"the label {tidy(row.label)!r} is a number, and the classes have changed since the sheet was made. "
                f"Write the class's name, or if the numbers still hold, {_PASS_FORCE}"
            )

    def match_file(self, path: PathLike, force: bool) -> list[tuple[int, int, str]]:
        """A code page is right if every id and class reads as a known one under it."""
        errors = []
        for table in read_tables(path):
            try:
                doubts = [] if force or not table.labelled else self._require_this_pool(table, path)
                matched = self.match(table, force)
            except DuFPError as error:
                errors.append(error)
                continue
            if not table.labelled:
                others = f" If they are in one of {table.other_columns}, call that column `label`."
                warn(f"{path} has no labels yet.{others if table.other_columns else ''}")
            elif not matched:
                word = tidy(table.labelled[0].label)
                warn(f"{path} has no labels yet: {word!r} and the like mean that an input was skipped.")
            for doubt in doubts[:1]:
                warn(doubt)
            return matched
        raise errors[0]

    @cached_property
    def _ranks(self) -> Ints:
        return self._ranking.ranks()

    @cached_property
    def _stamp(self) -> Stamp:
        return Stamp.of(self._ranking)

    def _require_this_pool(self, table: Table, path: PathLike) -> list[str]:
        """Refuse a sheet of another pool. Return the warnings for one that is only very likely of this pool."""
        groups: dict[Stamp | None, list[Row]] = defaultdict(list)
        for row in table.rows:
            groups[Stamp.parse(row.pool)].append(row)
        doubts, size = [], self._stamp.size
        for stamp, rows in groups.items():
            same = stamp and stamp.same_inputs(self._stamp)
            if same or (same is None and self._named_by_id(rows)):
                continue
            if stamp and stamp.size != size:
                cause = f"was made for a pool of {stamp.size:,} inputs, and this one has {size:,}"
            elif same is False:
                cause = "was made for other inputs than this ranking's (random transforms change them too)"
            else:
                shown = self._shown(rows, table.is_csv)
                exact, likely = self._compare(shown, stamped=stamp is not None)
                if exact:
                    continue
                if likely:
                    doubts.append(
                        f"{path} was made from another ranking. Its rows fit this one, so its labels are counted, "
                        "but they are only right if the pool is the same, in the same order."
                    )
                    continue
                cause = "was made from another ranking, and nothing shows that it was of this pool"
            raise DuFPError(f"{path} {cause}, so its labels are not counted. Use it with its own ranking. {_FORCE}")
        return doubts

    def _named_by_id(self, rows: list[Row]) -> bool:
        """Then each row's id is checked. An id that only repeats the index shows nothing."""
        named = [row for row in rows if tidy(row.label)]
        own_names = any(as_number(row.id) != as_number(row.index) for row in named)
        return self._ranking.ids is not None and own_names and all(tidy(row.id) for row in named)

    def _shown(self, rows: list[Row], is_csv: bool) -> Ints:
        """The position, rank, prediction and rival in each row that has them, as a sheet of ours does."""
        classes = {cell: self._meanings(cell, is_csv) for cell in {c for r in rows for c in (r.prediction, r.rival)}}
        shown = []
        for row in rows:
            indices, ranks = whole_numbers(row.index), whole_numbers(row.rank)
            if len(indices) == len(ranks) == 1 and tidy(row.prediction) and tidy(row.rival):
                sides = [(classes[cell] or [UNKNOWN])[0] for cell in (row.prediction, row.rival)]
                shown.append([min(max(number, -1), 2**62) for number in (*indices, *ranks)] + sides)
        return np.array(shown, np.int64).reshape(-1, 4)

    def _compare(self, shown: Ints, stamped: bool) -> tuple[bool, bool]:
        """Whether the rows are surely of this pool, and whether they are very likely so."""
        position, rank, prediction, rival = shown[(shown[:, 0] >= 0) & (shown[:, 0] < len(self._ranked))].T
        if len(position) < len(shown):
            return False, False
        if not stamped and (self._ranks[position] == rank).all():
            return True, True
        same_model = not stamped and bool((self._ranking.prediction[position] == prediction).all())
        return False, same_model or looks_like(self._ranking, position, rank, prediction, rival)


def match_sheets(sheets: Iterable[PathLike], ranking: RankingTable, force: bool = False) -> dict[int, int]:
    """Return the label of each position that has one, in the order of the sheets' rows."""
    matcher = _Matcher(ranking)
    seen: dict[int, tuple[int, str]] = {}
    for path in sheets:
        for position, label, where in matcher.match_file(path, force):
            if (first := seen.setdefault(position, (label, where)))[0] != label:
                raise DuFPError(
                    f"{where}: input {position} has two labels, {ranking.class_name(label)!r} here and "
                    f"{ranking.class_name(first[0])!r} at {first[1]}. Keep one."
                )
    return {position: label for position, (label, _) in seen.items()}


def in_pool_order(labels: dict[int, int], ranking: RankingTable) -> Ints:
    array = np.full(len(ranking.score), UNKNOWN, np.int64)
    array[list(labels)] = list(labels.values())
    return array
