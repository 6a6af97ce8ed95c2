"""Users' positions and classes, checked. One bad value refuses them all."""

import difflib
from collections.abc import Iterable, Mapping, Sequence, Set
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from lightning_dufp.errors import DuFPError, warn
from lightning_dufp.reporting.console import counted
from lightning_dufp.review.records import Mask
from lightning_dufp.tables.cells import as_number

Values = ArrayLike | Iterable[int | str]
_NOTHING = "Nothing of this call was stored."


def _plain(value: object) -> object:
    if hasattr(value, "columns"):  # Going through a data frame gives its columns' names, not its rows.
        value = np.asarray(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _listed(values: Values, name: str) -> list[object]:
    plain = _plain(values)
    if isinstance(plain, Mapping | Set):
        raise DuFPError(f"`{name}` must be a list, array or tensor, in a known order, not a {type(plain).__name__}.")
    items = map(_plain, plain) if isinstance(plain, Iterable) and not isinstance(plain, str | bytes) else [plain]
    return [item[0] if isinstance(item, list) and len(item) == 1 else item for item in items]


def _whole(value: object) -> int | None:
    if isinstance(value, int):
        return int(value)
    return int(float(value)) if isinstance(value, Real) and float(value).is_integer() else None


def as_positions(values: Values, ranked: Mask) -> list[int]:
    positions = []
    for value in _listed(values, "positions"):
        if isinstance(value, bool):
            raise DuFPError(f"`positions` holds {value}, as a mask does. Give the positions themselves. {_NOTHING}")
        if (position := _whole(value)) is None or not 0 <= position < len(ranked):
            raise DuFPError(
                f"The position {value!r} is not in the pool, whose positions are the whole numbers from 0 to "
                f"{len(ranked) - 1}. {_NOTHING}"
            )
        if not ranked[position]:
            raise DuFPError(f"The position {position} was not ranked: the dataloader never yielded it. {_NOTHING}")
        positions.append(position)
    return positions


def as_class(value: object, names: Sequence[str], limit: int | None) -> int:
    if isinstance(value, str):
        if len(places := np.flatnonzero([name == value for name in names])) == 1:
            return int(places[0])
        near = difflib.get_close_matches(value, names, 1)
        if len(places):
            cure = f"The classes {places.tolist()} share that name, so give the number."
        elif names:
            cure = f"Did you mean {near[0]!r}?" if near else f"Use a class number, or a name such as {names[0]!r}."
        else:
            cure = "The ranking has no class names, so give the class as an integer."
    elif (number := _whole(value)) is not None and 0 <= number < (limit or 2**31):
        return number
    else:
        cure = f"Give a class name, or a whole number from 0{f' to {limit - 1}' if limit else ''}."
        cure += f" For the class that is named {str(value)!r}, give that text." * (str(value) in names)
        cure += " Leave out the inputs whose label you do not know; `withdraw` takes a label back." * (number == -1)
    raise DuFPError(f"is not a class of this model. {cure}")


def _require_same_order(places: list[int], positions: Values, labels: Values) -> None:
    """pandas would pair rows by its index, and ``add`` pairs them in order."""
    rows, theirs = (x.index.tolist() if hasattr(x, "iloc") else None for x in (labels, positions))  # type: ignore[union-attr]
    if rows is not None and rows != theirs:
        keys = theirs or (places if rows != list(range(len(rows))) else rows)
        if rows != keys and set(rows) == set(keys):
            raise DuFPError(
                "The pandas index of `labels` is in another order than `positions`, so it is unclear which label is "
                f"whose. Line them up with `.loc`, or give `labels.tolist()` to pair them in order. {_NOTHING}"
            )


def _tell_of_numbers_that_are_names(values: list[object], names: Sequence[str]) -> None:
    """Only where every value could be a name: one that cannot shows that they are all class numbers."""
    places = {as_number(name): place for place, name in enumerate(names)}
    numbers = {as_number(str(value)): _whole(value) for value in values if not isinstance(value, str)}
    if numbers.keys() <= places.keys():
        for text, number in numbers.items():
            if number is not None and places[text] != number:
                warn(
                    f"The label {text} is stored as class number {number}, which is named {names[number]!r}. If you "
                    f"meant the class named {names[places[text]]!r}, add it again as text. A tensor is always taken "
                    "as class numbers, without this warning."
                )
                return


def as_labelling(
    positions: Values, labels: Values, ranked: Mask, names: Sequence[str] | None, classes: int | None
) -> dict[int, int]:
    """Return each position's class, in the order given."""
    places, values = as_positions(positions, ranked), _listed(labels, "labels")
    if len(places) != len(values):
        raise DuFPError(
            f"The call has {counted(len(places), 'position')} and {counted(len(values), 'label')}. Give one label for "
            f"each position. {_NOTHING}"
        )
    _require_same_order(places, positions, labels)
    result: dict[int, int] = {}
    seen: dict[str, int] = {}
    for position, value in zip(places, values, strict=True):
        if (key := repr(value)) not in seen:
            try:
                seen[key] = as_class(value, names or (), len(names) if names else classes)
            except DuFPError as error:
                raise DuFPError(f"The label {key}, for position {position}, {error} {_NOTHING}") from None
        if result.setdefault(position, seen[key]) != seen[key]:
            raise DuFPError(f"The position {position} is given twice, with different labels. Keep one. {_NOTHING}")
    if names and not hasattr(labels, "detach"):
        _tell_of_numbers_that_are_names(list(dict.fromkeys(values)), names)
    return result
