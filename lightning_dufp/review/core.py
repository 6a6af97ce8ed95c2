"""The labelling loop's public face."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset

from lightning_dufp.arrays import as_layers, require_rows
from lightning_dufp.errors import DuFPError
from lightning_dufp.files import PathLike
from lightning_dufp.ranking.core import Ranking
from lightning_dufp.ranking.sketch_file import sketch_layers
from lightning_dufp.review.arguments import Values
from lightning_dufp.review.dataset import Indexable, LabelledInputs
from lightning_dufp.review.estimate import Estimate
from lightning_dufp.review.folder import RunFolder
from lightning_dufp.review.progress import Progress
from lightning_dufp.review.session import Entry, Session

if TYPE_CHECKING:
    from lightning_dufp.labelling.page import Server

Features = Tensor | ArrayLike | Sequence[Tensor | ArrayLike]


class Review:
    """Labels for a ranked pool: which inputs to label next, and how many faults there are in all.

    `Review(ranking)` works in memory and writes nothing. `Review.open(folder)` keeps the labels in a run's folder,
    where several threads and processes can share them.

    Args:
        ranking: The pool's ranking.
        features: Shape (inputs, width), or a list of such layers, in pool order. By default they are the ranking's
            sketch or features. With none, the picks learn from classes and scores alone.

    Example:
        >>> from lightning_dufp.rankers import DeepGini
        >>> logits = torch.tensor([[4.0, 0.0], [0.1, 0.0], [0.0, 1.0], [0.0, 3.0]])
        >>> review = Review(DeepGini().rank(None, logits))
        >>> picks = review.next(2)
        >>> picks
        tensor([1, 2])
        >>> review.add(picks, [1, 1])
        >>> draw = review.sample(2, seed=0)
        >>> review.add(draw, torch.tensor([0, 1, 1, 1])[draw])
        >>> print(review.estimate())
        All inputs are labelled: 1 of 4 wrong, so 75.0% accurate.
    """

    def __init__(self, ranking: Ranking, features: Features | None = None) -> None:
        if not isinstance(ranking, Ranking):
            raise DuFPError(
                f"`Review` takes a Ranking, such as `callback.ranking` after `predict`, not {type(ranking).__name__}. "
                "For a run's folder, use `Review.open`."
            )
        self._start(ranking, features, None)

    @classmethod
    def open(cls, folder: PathLike, dataloader_idx: int = 0, features: Features | None = None) -> "Review":
        """Review a finished run, with no model or Trainer. The labels are kept in the folder's `labels.sqlite`.

        Args:
            folder: The folder that holds `ranking.csv`, or that file. It may be an fsspec URL: see `copy_back`.
            dataloader_idx: Which pool, if `predict` had several dataloaders.
            features: As for `Review`. By default they are the sketch that the callback saved.
        """
        run, review = RunFolder.find(folder, dataloader_idx), cls.__new__(cls)
        review._start(Ranking.load(run.ranking), features, run)
        return review

    def _start(self, ranking: Ranking, features: Features | None, run: RunFolder | None) -> None:
        self._ranking = ranking
        self._session = Session(ranking.table, _layers(ranking, features), run)

    @property
    def ranking(self) -> Ranking:
        """The pool's ranking. If stored labels are of classes that its model lacks, those follow its own classes."""
        if (table := self._session.ranking).classes != self._ranking.classes:
            self._ranking = replace(self._ranking, classes=table.classes, class_names=table.class_names)
        return self._ranking

    def __repr__(self) -> str:
        labelled = int((self._session.labels >= 0).sum())
        return f"Review({labelled:,} of {len(self.ranking):,} inputs labelled, in {self.store_path or 'memory'})"

    @property
    def folder(self) -> str | None:
        """The run's folder, or `None` in memory."""
        return self._session.folder

    @property
    def dataloader_idx(self) -> int:
        """Which of the run's pools this is."""
        return self._session.dataloader_idx

    @property
    def store_path(self) -> Path | None:
        """The file that keeps the labels, which is always on a local disk; `None` in memory."""
        return self._session.store_path

    @property
    def labels(self) -> Tensor:
        """The labels in pool order, with -1 where there is none."""
        return torch.from_numpy(self._session.labels)

    @property
    def pending(self) -> Tensor:
        """The positions that `sample` drew and that still have no label, in the order in which to label them."""
        return torch.from_numpy(self._session.pending)

    def next(self, n: float) -> Tensor:
        """The unlabelled positions that are now likeliest to be faults, best first. It reserves nothing.

        Args:
            n: An int is a count, and a float a fraction of the pool. `1.0` gives all that are left.
        """
        return torch.from_numpy(self._session.next(n))

    def add(self, positions: Values, labels: Values, source: str | None = None) -> None:
        """Store labels, or change them. They are on the disk when this returns; one bad value refuses them all.

        Args:
            positions: Pool positions, as a tensor, an array or a list.
            labels: The true class of each, by number or by name. An integer is always a class number.
            source: `"pick"`, `"draw"` or `"sheet"`. By default it is `"draw"` for what `sample` gave, or else `"pick"`.
        """
        self._session.add(positions, labels, source)

    def withdraw(self, positions: Values) -> None:
        """Take back these inputs' labels. The history keeps them."""
        self._session.withdraw(positions)

    def history(self, position: int | None = None) -> list[Entry]:
        """Every label and withdrawal, or those of one input, oldest first, as (position, label, source, time)."""
        return self._session.history(position)

    def sample(self, n: float, seed: int | None = None) -> Tensor:
        """Draw distinct unlabelled positions at random, for `estimate`. Label them in the order given.

        Args:
            n: A count or a fraction, as for `next`. Draws of any size add up.
            seed: With the same labels, the same seed gives the same draw. No global random state is used.
        """
        return torch.from_numpy(self._session.sample(n, seed))

    def estimate(self) -> Estimate:
        """The faults in the whole pool and the accuracy, with a 95 % interval that holds even if the ranking is bad.

        It warns if a draw is partly unlabelled.

        Raises:
            DuFPError: If no random draw has labels yet, and the pool is not all labelled.
        """
        return self._session.estimate()

    def progress(self) -> Progress:
        """The labels spent, the faults found, the recent hit rate, the confused classes and the estimate, if any."""
        return self._session.progress()

    def dataset(self, pool: Indexable, draws: bool = True) -> Dataset[Any]:
        """The labelled inputs, in pool order, for retraining.

        An item is `(input, label)`. Where the pool's items are tuples with a placeholder second, or dicts, the label
        takes that place, or the key `"labels"`. Labels of classes that the model lacks are left out.

        Args:
            pool: The data set that was ranked.
            draws: Whether to include the random draws. A model that was trained on them cannot be judged by them.
        """
        if isinstance(pool, DataLoader | IterableDataset) or not hasattr(pool, "__getitem__"):
            raise DuFPError(
                f"`pool` must give an input for each position, and a {type(pool).__name__} does not. Pass the data set "
                "itself, or a list of its inputs."
            )
        require_rows(len(self.ranking.score), pool, "`pool`")
        positions, labels = self._session.hand_out(draws)
        return LabelledInputs(pool, positions.tolist(), labels.tolist())

    def serve(
        self,
        pool: Indexable | None = None,
        *,
        reference: Indexable | None = None,
        preview: Callable[[Any], Any] | None = None,
        port: int = 0,
        browser: bool = True,
    ) -> "Server":
        """Start the labelling page in the background, and print its address.

        Args:
            pool: The data set that was ranked. Without it the page shows the previews that the callback saved.
            reference: The data set that made the bank, for showing the nearest examples.
            preview: A function from a data set's item to an image or a text.
            port: The port on this machine. 0 takes a free one.
            browser: Whether to open the page.

        Returns:
            The server, which has `url`, `wait()` and `close()`.
        """
        from lightning_dufp.labelling.page import serve

        return serve(self._session, pool, reference=reference, preview=preview, port=port, browser=browser)

    def carry_over(
        self,
        source: PathLike | None = None,
        pool: str | None = None,
        force: bool = False,
        classes: Mapping[Any, int | str | None] | None = None,
    ) -> int:
        """Copy labels here, with their history, and return how many inputs got one. The newer of two labels holds.

        Where the pools' hashes differ, you vouch that the inputs are the same. They are then matched by id if both
        runs have ids, or else by position, which is refused if the two runs' predictions do not agree.

        Args:
            source: Another run's folder. By default it is this folder, for labels stored under another hash.
            pool: The name of the stored pool, if there are several. The error lists them.
            force: Match by position even if the ids or the predictions do not agree.
            classes: What earlier classes are called now, such as `{"tee": "T-shirt"}`, with `None` for one that
                the model lacks. With no `source`, it also applies to this pool's own labels.
        """
        return self._session.carry_over(source, pool, force, classes)

    def copy_back(self) -> str:
        """Upload a cloud folder's labels from `store_path`, joined with those already there, and return their URL.

        In a local folder they are already in place.
        """
        return self._session.copy_back()


def _layers(ranking: Ranking, features: Features | None) -> list[np.ndarray] | None:
    if features is None and ranking.sketch is not None:
        return list(sketch_layers(ranking.sketch.cpu().numpy()))
    if (given := ranking.features if features is None else features) is None:
        return None
    layers = [layer.cpu() for layer in as_layers(given)]
    require_rows(len(ranking.score), layers[0], "`features`")
    return [(layer.float() if layer.dtype == torch.bfloat16 else layer).numpy() for layer in layers]
