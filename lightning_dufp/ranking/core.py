"""The ranking of one pool."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor
from torch.utils.data import Dataset, Subset

from lightning_dufp.arrays import as_labels, as_layers, require_in_range, require_rows
from lightning_dufp.errors import DuFPError, missing_extra, warn
from lightning_dufp.files import PathLike
from lightning_dufp.ranking.columns import columns
from lightning_dufp.ranking.curve import budget_count
from lightning_dufp.ranking.file import read_ranking, write_ranking
from lightning_dufp.ranking.table import MEASURE_IT, UNRELIABLE, Fields, RankingTable
from lightning_dufp.ranking.varied import pick_varied

if TYPE_CHECKING:
    import pandas


def _as_array(values: Tensor) -> NDArray[Any]:
    values = values.detach().cpu()
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy()


def spread(values: Tensor, rows: Tensor, size: int) -> Tensor:
    """Put `values` at `rows` of `size` rows. The others hold NaN, or -1."""
    fill = torch.nan if values.is_floating_point() else -1
    return values.new_full((size, *values.shape[1:]), fill).index_copy_(0, rows, values)


@dataclass(eq=False, repr=False, kw_only=True)
class Ranking(Fields[Tensor]):
    """A pool's inputs, from the likeliest fault down.

    Every tensor but `order` is indexed by pool position. A position that the dataloader never yielded holds NaN
    or -1, and is not in `order`. What a ranker or a run does not provide is `None`.

    Attributes:
        score: Higher is likelier to be wrong. Infinite for an input that cannot be scored, which goes first.
        prediction: The model's class.
        rival: The likeliest other class.
        ambiguity: How much better the rival explains the input than the predicted class, as a raw log.
        atypicality: How unlike the predicted class the input is, as a raw log.
        confidence: The model's probability of its class.
        fault_probability: An estimate, calibrated on validation data.
        nearest_predicted: The position, in the reference data, of the nearest input of the predicted class.
        nearest_rival: The same for the rival class.
        parent_index: For a `Subset`, the position in the data set under it.
        ids: The inputs' own names.
        features: The penultimate features, if the callback kept them. They are not saved with the ranking.
        class_names: For the report and the labelling sheet.
        classes: How many classes the model has, if known.
        ranker: The ranker's name.
        drifted: Whether the pool is too unlike the validation data to trust `fault_probability`.
        checks: The outcome of the callback's checks: `"weights"`, `"data"`, `"rows"` and `"logits"`.
        pool_id: A hash of the pool's inputs in their order. It is the same whatever model ranked them.
        sketch: A short summary of each input's features, from which `Review` learns.

    Example:
        >>> scores, classes = torch.tensor([0.2, 0.9, 0.5]), torch.tensor([0, 1, 1])
        >>> ranking = Ranking(score=scores, prediction=classes, rival=1 - classes)
        >>> ranking.top(2).tolist()
        [1, 2]
        >>> ranking.evaluate([0, 0, 1])["faults"]
        1
    """

    features: Tensor | None = None
    sketch: Tensor | None = None

    @cached_property
    def order(self) -> Tensor:
        """Pool positions, likeliest fault first. Ties go by position."""
        return torch.from_numpy(self._unordered_table().order)

    @property
    def table(self) -> RankingTable:
        """The same fields as NumPy arrays, which share the tensors' memory."""
        table = self._unordered_table()
        table.order = _as_array(self.order)
        return table

    @classmethod
    def from_table(cls, table: RankingTable) -> "Ranking":
        values: dict[str, Any] = {entry.name: getattr(table, entry.name) for entry in fields(Fields)}
        values.update((name, torch.from_numpy(x)) for name, x in values.items() if isinstance(x, np.ndarray))
        return cls(**values)

    def __len__(self) -> int:
        return len(self.order)

    def __repr__(self) -> str:
        return f"Ranking({len(self):,} inputs by {self.ranker}, first {self.top(5).tolist()})"

    def top(self, n: float) -> Tensor:
        """The first positions of `order`.

        Args:
            n: An int is a count, and a float is a fraction of the pool, rounded up.
        """
        return self.order[: budget_count(n, len(self), smallest=0)].clone()

    def top_varied(self, n: float, features: Tensor | ArrayLike | None = None) -> Tensor:
        """Like `top`, but passes over near-duplicates of inputs that it has already picked.

        Args:
            n: As for `top`.
            features: Shape (pool positions, width). By default they are those that the callback kept.
        """
        if features is None and self.features is None:
            raise DuFPError(
                "Varied picks need the pool's features. Pass them, or use DuFPCallback(keep_features=True)."
            )
        rows = as_layers(self.features if features is None else features)[0]
        require_rows(len(self.score), rows, "`features`")
        return pick_varied(self.order, rows, budget_count(n, len(self), smallest=0))

    def subset(self, dataset: Dataset[Any], n: float) -> Subset[Any]:
        """The top `n` inputs of `dataset`, which is the pool's data set."""
        return Subset(dataset, self.top(n).tolist())

    def expected_faults(self, n: float = 1.0) -> float:
        """An estimate, from validation data, of the faults among the top `n`.

        If the pool has `drifted`, the estimate is unreliable, and a warning says so.
        """
        faults = self.table.expected_faults(n)
        if self.drifted:
            warn(f"{UNRELIABLE} {MEASURE_IT}")
        return faults

    def evaluate(self, labels: Tensor | ArrayLike) -> dict[str, Any]:
        """Measure the ranking against true labels.

        Args:
            labels: Shape (pool positions,), with -1 for unknown.

        Returns:
            Always `inputs`, `labelled`, `faults`, `hit_rate` and `confused_pairs`. With every input labelled, also
            `apfd`, `apfd_ceiling`, and `trc_1pct` to `trc_90pct`.
        """
        return self.table.evaluate(self._checked(labels).numpy())

    def to_pandas(self) -> "pandas.DataFrame":
        """A DataFrame with the file's columns, in rank order. Its `attrs["drifted"]` is the ranking's."""
        try:
            import pandas
        except ImportError:
            raise missing_extra("A DataFrame", "tables") from None
        table = self.table
        frame = pandas.DataFrame(columns(table, table.order))
        frame.attrs["drifted"] = self.drifted
        return frame

    def save(self, path: PathLike) -> None:
        """Write a `.csv` or `.parquet` file, at a path or an fsspec URL. If that fails, an earlier file stays whole."""
        write_ranking(self.table, path)

    @classmethod
    def load(cls, path: PathLike) -> "Ranking":
        """Read what `save` or the callback wrote, even if a spreadsheet has saved it again."""
        return cls.from_table(read_ranking(path))

    def _unordered_table(self) -> RankingTable:
        values: dict[str, Any] = {entry.name: getattr(self, entry.name) for entry in fields(Fields)}
        values.update((name, _as_array(x)) for name, x in values.items() if isinstance(x, Tensor))
        return RankingTable(**values)

    def _placed_at(self, positions: Tensor, size: int) -> "Ranking":
        """Move row i to pool position ``positions[i]``."""
        if torch.equal(positions, torch.arange(size)):
            return self
        moved: dict[str, Any] = {
            name: spread(value, positions, size)
            for name in (entry.name for entry in fields(self))
            if isinstance(value := getattr(self, name), Tensor)
        }
        if self.ids is not None:
            moved["ids"] = [
                None if row < 0 else self.ids[row]
                for row in spread(torch.arange(len(positions)), positions, size).tolist()
            ]
        return replace(self, **moved)

    def _checked(self, labels: Tensor | ArrayLike) -> Tensor:
        truth = as_labels(labels)
        require_rows(len(self.score), truth, "`labels`")
        require_in_range(truth, self.classes)
        return truth

    def _known(self, labels: Tensor | ArrayLike) -> tuple[Tensor, Tensor]:
        """Return the checked labels, and the ranked positions that have one, in rank order."""
        truth = self._checked(labels)
        return truth, torch.from_numpy(self.table.known(truth.numpy()))

    def _curve(self, labels: Tensor | ArrayLike) -> Tensor:
        return torch.from_numpy(self.table.curve(self._checked(labels).numpy()))
