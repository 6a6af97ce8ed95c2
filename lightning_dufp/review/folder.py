"""The files of a run that a review reads and writes."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from lightning_dufp import files
from lightning_dufp.errors import DuFPError, warn
from lightning_dufp.ranking.sketch_file import read_sketch
from lightning_dufp.ranking.table import RankingTable
from lightning_dufp.review.store import FILE_NAME, Store

_RANKING = re.compile(r"ranking(?:_(\d+))?\.(?:csv|parquet)")


@dataclass(frozen=True)
class RunFolder:
    place: files.Place
    ranking: files.Place
    dataloader_idx: int

    @classmethod
    def find(cls, path: files.PathLike, dataloader_idx: int = 0) -> "RunFolder":
        """``path`` is the folder, the logger's folder that holds it, or a ranking's file."""
        if files.is_file(place := _absolute(path)):
            named = _RANKING.fullmatch(files.name_of(place))
            return cls(files.parent(place), place, int(named[1] or 0) if named else dataloader_idx)
        stem = f"ranking{_suffix(dataloader_idx)}"
        for folder in (place, files.join(place, "dufp")):
            for ending in (".csv", ".parquet"):
                if files.is_file(ranking := files.join(folder, stem + ending)):
                    return cls(folder, ranking, dataloader_idx)
        is_named = files.suffix_of(place) in (".csv", ".parquet") and not files.is_dir(place)
        raise DuFPError(
            f"There is no {'ranking at' if is_named else f'{stem}.csv in'} {path}. Give the folder that "
            "`trainer.predict` printed, such as lightning_logs/version_0/dufp, or a ranking's file."
        )

    @classmethod
    def store_at(cls, path: files.PathLike) -> Store:
        """The labels of another run, which may have lost its ranking. ``path`` may be the store itself."""
        place = _absolute(path)
        if files.is_file(place) and files.suffix_of(place) not in (".csv", ".parquet"):
            return Store(files.local_copy(place))
        folder = files.parent(place) if files.is_file(place) else place
        folder = inner if files.is_dir(inner := files.join(folder, "dufp")) else folder
        return cls(folder, folder, 0).open_store()

    @property
    def store_path(self) -> Path:
        """SQLite needs a local disk, so a cloud folder has a local stand-in."""
        return files.lasting_folder(self.place) / FILE_NAME

    def open_store(self) -> Store:
        store = Store(self.store_path)
        self._fetch_into(store)
        return store

    def copy_back(self, store: Store) -> str:
        target = files.join(self.place, FILE_NAME)
        if files.is_remote(self.place):
            self._fetch_into(store)  # Another machine may have copied its labels back meanwhile.
            with files.atomic_path(target) as scratch:
                Store(scratch).absorb(store)
        return str(target)

    def _fetch_into(self, store: Store) -> None:
        if files.is_remote(self.place) and files.is_file(uploaded := files.join(self.place, FILE_NAME)):
            store.absorb(Store(files.local_copy(uploaded)))

    def sketch(self, ranking: RankingTable) -> NDArray[np.int8] | None:
        path = files.join(self.place, f"sketch{_suffix(self.dataloader_idx)}.safetensors")
        try:
            return read_sketch(ranking, path) if files.is_file(path) else None
        except DuFPError as error:
            warn(f"{error} Until then the picks learn from classes and scores alone.")
            return None

    def siblings(self) -> list[Path]:
        """The label stores of the logger's other versions, where a retrained model's labels were left."""
        if not isinstance(self.place, Path) or not self.place.parent.name.startswith("version_"):
            return []
        found = self.place.parent.parent.glob(f"version_*/{self.place.name}/{FILE_NAME}")
        return sorted(path for path in found if path.parent != self.place)


def _absolute(path: files.PathLike) -> files.Place:
    if not isinstance(path, str | os.PathLike):
        raise DuFPError(
            f"A run is given by the path of its folder, not by a {type(path).__name__}. A review's is `review.folder`. "
            "To review a ranking in memory, use `Review(ranking)`."
        )
    return files.absolute(path)


def _suffix(dataloader_idx: int) -> str:
    return f"_{dataloader_idx}" if dataloader_idx else ""
