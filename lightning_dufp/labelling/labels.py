"""Labels from filled sheets, as a tensor."""

import os
from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_dufp.files import PathLike
from lightning_dufp.labelling.matching import in_pool_order, match_sheets
from lightning_dufp.ranking.core import Ranking


def read_labels(sheets: PathLike | Sequence[PathLike], ranking: Ranking, *, force: bool = False) -> Tensor:
    """Read the labels in one or more sheets or Label Studio exports.

    Args:
        sheets: Paths or URLs. A sheet is a CSV, TSV or xlsx table with a `label` column, and an `index` or `id` column.
        ranking: The ranking of the pool that the sheets were made for. A sheet of another pool is refused.
        force: Take your word that the sheets are of this pool, in this order.

    Returns:
        The labels in pool order, of shape (pool positions,), with -1 where there is none.

    Example:
        >>> import pathlib, tempfile
        >>> classes = torch.tensor([0, 1, 1])
        >>> ranking = Ranking(score=torch.ones(3), prediction=classes, rival=1 - classes, class_names=["cat", "dog"])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = pathlib.Path(folder, "sheet.csv").write_text("index,label\\n2,Cat\\n1,skip\\n0,dog\\n")
        ...     read_labels(f"{folder}/sheet.csv", ranking).tolist()
        [1, -1, 0]
    """
    table, paths = ranking.table, [sheets] if isinstance(sheets, str | os.PathLike) else sheets
    return torch.from_numpy(in_pool_order(match_sheets(paths, table, force), table))
