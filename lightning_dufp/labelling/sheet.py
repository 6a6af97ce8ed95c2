"""Writes the next inputs to label, from Python."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from lightning_dufp.files import PathLike
from lightning_dufp.labelling.labels import read_labels
from lightning_dufp.labelling.writing import PICTURE_SIDE, next_positions, require_writable, write_picks
from lightning_dufp.ranking.core import Ranking
from lightning_dufp.reporting.previews import Convert, Items, by_position
from lightning_dufp.reporting.stored import given_or_stored

if TYPE_CHECKING:
    from lightning_dufp.review.core import Review


def write_sheet(
    ranking: "Ranking | Review",
    path: PathLike,
    n: float = 100,
    *,
    labelled: PathLike | Sequence[PathLike] | Tensor | ArrayLike | None = None,
    texts: Items | None = None,
    varied: Tensor | ArrayLike | None = None,
    pool: Items | None = None,
    preview: Convert | None = None,
) -> Tensor:
    """Write the next inputs to label to a sheet, or as Label Studio tasks.

    Args:
        ranking: The pool's ranking. A `Review` gives its next picks, with the previews that are stored in its folder.
        path: A `.csv` or `.xlsx` sheet, or `.json` for Label Studio, which also gets a labelling config (`.xml`)
            beside it. A file that holds labels, or is of another kind, is never overwritten.
        n: A count, or a fraction of the pool.
        labelled: What to skip: earlier sheets' paths, or labels in pool order with -1 for unknown.
        texts: One text for each pool position, to show beside each row.
        varied: The pool's features, to pass over near-duplicates as `Ranking.top_varied` does.
        pool: One input for each pool position: a data set, an array of images, or a list of texts or image paths.
            Pictures are shown in xlsx and in Label Studio.
        preview: A function from an item of `pool` to an image or a text.

    Returns:
        The pool positions that were written, in their order.

    Example:
        >>> import tempfile
        >>> classes = torch.tensor([0, 1, 1])
        >>> ranking = Ranking(score=torch.tensor([0.2, 0.9, 0.5]), prediction=classes, rival=1 - classes)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_sheet(ranking, f"{folder}/sheet.csv", 2, texts=["Bad.", "Not bad.", "Fine."]).tolist()
        [1, 2]
    """
    require_writable(path)
    if isinstance(ranking, Ranking):
        order, folder, number = ranking.order, None, 0
    else:
        order, folder, number = ranking.next(1.0), ranking.folder, ranking.dataloader_idx
        ranking = ranking.ranking
    table = ranking.table
    shown = None if texts is None else by_position(texts, len(table.score), "`texts`")
    previews, _ = given_or_stored(table, pool, None, preview, folder, number, PICTURE_SIDE)
    positions = next_positions(table, order.numpy(), _done(ranking, labelled).numpy(), n, varied)
    write_picks(table, positions, path, shown, previews)
    return torch.from_numpy(positions)


def _done(ranking: Ranking, labelled: Any) -> Tensor:
    if labelled is None:
        return ranking.order[:0]
    paths = [labelled] if isinstance(labelled, str | os.PathLike) else labelled
    if isinstance(paths, list | tuple) and all(isinstance(path, str | os.PathLike) for path in paths):
        labelled = read_labels(paths, ranking)
    return ranking._known(labelled)[1]
