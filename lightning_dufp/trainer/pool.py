"""Scores one dataloader's inputs as they stream by. Only a few numbers are kept for each."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from lightning_dufp.arrays import unit_rows
from lightning_dufp.capture.batches import LabelReader, disagreement, pick, plain_ids
from lightning_dufp.capture.collect import Checksum
from lightning_dufp.capture.wiring import Captured
from lightning_dufp.errors import DuFPError
from lightning_dufp.rankers.base import Evidence, chunk_rows, join
from lightning_dufp.trainer.columns import Columns
from lightning_dufp.trainer.heap import ROWS_PER_TRIM, trim_heap
from lightning_dufp.trainer.settings import Settings

_DEFAULT_ID_KEY = "id"


def is_id_list(ids: Any) -> bool:
    return ids is not None and not isinstance(ids, str | int) and not callable(ids)


@dataclass(eq=False)
class PoolShare:
    """What one process knows of a pool. ``rows`` holds ``keys``, and ``labels`` and ``features`` if there are any."""

    rows: Evidence
    evidence: dict[str, Evidence]
    ids: list[Any] | None
    checksum: Checksum
    classes: int | None


class PoolScorer:
    def __init__(self, settings: Settings, predicting: bool) -> None:
        self._settings = settings
        self._reader = LabelReader(settings.labels, required=not predicting)
        self._predicting = predicting
        self._classes: int | None = None
        self._waiting, self._waiting_rows = Columns(), Columns()
        self._rows = Columns()
        self._evidence = {name: Columns() for name in settings.rankers}
        self._ids: list[Any] = []
        self._disagreement: Tensor | None = None
        self._checksum = Checksum()

    def add(self, captured: Captured, batch: Any, returned: Any, keys: Tensor) -> None:
        first, self._classes = self._classes is None, captured.logits.shape[1]
        if len(keys) != len(captured):
            raise DuFPError(
                f"A batch of {len(keys)} inputs gave {len(captured)} rows at the head, so they cannot be matched. "
                "The model and the `collate_fn` must keep one row for each input."
            )
        labels = self._reader.read(batch, len(captured), self._classes)
        self._waiting.append({str(i): values for i, values in enumerate([*captured.layers, captured.logits])})
        self._waiting_rows.append({"keys": keys} if labels is None else {"keys": keys, "labels": labels})
        if self._predicting:
            self._read_ids(batch, len(captured))
            self._compare(returned, captured.logits, first)
        width = sum(layer.shape[1] for layer in captured.layers)
        if len(self._waiting) >= chunk_rows(width, self._classes):
            self.flush()

    def flush(self) -> None:
        if not self._waiting:
            return
        self._require_agreement()
        *layers, logits = self._waiting.lend().values()
        self._checksum.add(layers[0], logits)
        for name, ranker in self._settings.rankers.items():
            self._evidence[name].append(ranker._observe_all(layers, logits))
        kept = {name: values.cpu() for name, values in self._waiting_rows.lend().items()}
        if self._settings.keep_features and self._predicting:
            kept["features"] = unit_rows(layers[0]).half().cpu()
        self._rows.append(kept)
        if len(self._rows) % ROWS_PER_TRIM < len(logits):
            trim_heap()

    def share(self) -> PoolShare:
        self.flush()
        self._waiting = Columns()
        evidence = {name: columns.take() for name, columns in self._evidence.items()}
        ids = [value for part in self._ids for value in plain_ids(part)]
        return PoolShare(self._rows.take(), evidence, ids if self._ids else None, self._checksum, self._classes)

    def _read_ids(self, batch: Any, rows: int) -> None:
        getter = self._settings.ids
        if is_id_list(getter):
            return
        values = pick(batch, _DEFAULT_ID_KEY if getter is None else getter)
        fits = isinstance(values, Sequence | Tensor) or hasattr(values, "tolist")
        if fits and not isinstance(values, str) and len(values) == rows:
            self._ids.append(values.clone() if isinstance(values, Tensor) else values)
        elif getter is not None or self._ids:
            raise DuFPError(
                f"`ids={getter!r}` does not give one id for each of the batch's {rows} inputs. Check the key."
            )

    def _compare(self, returned: Any, logits: Tensor, first: bool) -> None:
        if self._settings.head is None and (counts := disagreement(returned, logits)) is not None:
            self._disagreement = counts if self._disagreement is None else self._disagreement + counts
            if first and returned.is_floating_point():
                self._require_agreement()

    def _require_agreement(self) -> None:
        wrong, not_classes = (0, 0) if self._disagreement is None else self._disagreement.tolist()
        if wrong and not not_classes:
            raise DuFPError(
                f"For {wrong:,} inputs, `predict_step` returns another class than the model's logits give (through a "
                "threshold or an ensemble, perhaps). Move that into `forward`, or set `head=` to rank that module's "
                "own predictions."
            )


def join_common(parts: Sequence[Evidence]) -> Evidence:
    """Join the columns that every part has: labels count only if every batch had them."""
    filled = [part for part in parts if part]
    names = set.intersection(*map(set, filled)) if filled else set()
    return join({name: part[name] for name in sorted(names)} for part in filled)
