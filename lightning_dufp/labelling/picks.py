"""The inputs to label next, with all that a sheet or a Label Studio task shows of them."""

import io
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lightning_dufp.labelling.stamp import Stamp
from lightning_dufp.ranking.table import Ints, RankingTable

Picture = NDArray[np.uint8]
Columns = dict[str, list[int | str]]


@dataclass(frozen=True)
class Picks:
    """``blind`` leaves out what the model thinks, which would sway the labels of a random draw."""

    ranking: RankingTable
    positions: Ints
    texts: Sequence[str] | None = None
    pictures: Sequence[Picture | None] | None = None
    blind: bool = False

    def columns(self) -> Columns:
        ranking, chosen = self.ranking, self.positions.tolist()
        table: Columns = {} if self.blind else {"rank": ranking.ranks()[self.positions].tolist()}
        table["index"] = chosen
        if ranking.ids is not None:
            table["id"] = [ranking.ids[position] for position in chosen]
        table["pool"] = [*map(Stamp.of(ranking).cell, chosen)]
        if self.texts is not None:
            table["text"] = list(self.texts)
        for name in () if self.blind else ("prediction", "rival"):
            numbers = getattr(ranking, name)[self.positions].tolist()
            table[name] = [ranking.class_name(n) if ranking.class_names or n < 0 else n for n in numbers]
        return table

    def classes(self) -> list[int | str]:
        """The names, or else the numbers."""
        ranking = self.ranking
        count = ranking.classes or 1 + max(int(side.max(initial=0)) for side in (ranking.prediction, ranking.rival))
        return [*(ranking.class_names or range(count))]


def encoded(picture: Picture, least: int, most: int) -> tuple[str, bytes]:
    """A media type and an image file. A small picture is enlarged by whole pixels, which a viewer would blur."""
    from lightning_dufp.reporting.contents import compress, shrink

    if (factor := least // max(picture.shape[:2])) < 2:
        return compress(shrink(picture, most))
    from PIL import Image

    Image.fromarray(picture.repeat(factor, 0).repeat(factor, 1)).save(buffer := io.BytesIO(), "PNG")
    return "image/png", buffer.getvalue()
