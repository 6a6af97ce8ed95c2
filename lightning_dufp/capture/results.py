"""What a step returned, with one column for each of its fields, however the step laid its rows out."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor


def by_column(returned: Any, rows: int | None) -> object:
    """A data frame, or a list with a record for each of the batch's ``rows``, becomes a dict of columns."""
    if hasattr(returned, "columns") and hasattr(returned, "to_numpy"):
        return {name: returned[name].to_numpy() for name in returned.columns}
    if isinstance(returned, list) and len(returned) == rows and all(map(_is_record, returned)):
        with suppress(LookupError, TypeError, ValueError, RuntimeError):  # The records are not alike.
            return _joined(returned)
    if type(returned) is dict:
        return {key: by_column(part, rows) for key, part in returned.items()}
    return tuple(by_column(part, rows) for part in returned) if type(returned) is tuple else returned


def _is_record(item: object) -> bool:
    """A vector is none: a batch of two rows may well return a list of two columns."""
    is_scores = isinstance(item, list) and all(isinstance(value, float) for value in item)
    return isinstance(item, Mapping | tuple) or is_scores or getattr(item, "ndim", None) == 0


def _joined(records: Sequence[Any]) -> object:
    first = records[0]
    if isinstance(first, Mapping | tuple):
        keys = first if isinstance(first, Mapping) else range(len(first))
        return {key: _joined([record[key] for record in records]) for key in keys}
    return torch.stack(list(records)) if isinstance(first, Tensor) else np.array(records)
