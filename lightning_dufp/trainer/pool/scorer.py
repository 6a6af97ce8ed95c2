"""Scores one dataloader's inputs as they stream by. Only a few numbers are kept for each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lightning_dufp.arrays import unit_rows
from lightning_dufp.bank.heap import ROWS_PER_TRIM, trim_heap
from lightning_dufp.capture import trees
from lightning_dufp.capture.batches import LabelReader, pick, plain_ids
from lightning_dufp.capture.collect import Checksum
from lightning_dufp.capture.wiring import Captured
from lightning_dufp.errors import DuFPError
from lightning_dufp.rankers import driver
from lightning_dufp.rankers.evidence import Evidence, chunk_rows, join
from lightning_dufp.ranking.sketch import sketch_rows
from lightning_dufp.trainer.checks.logits import LogitsCheck
from lightning_dufp.trainer.pool.columns import Columns
from lightning_dufp.trainer.settings import Settings

_DEFAULT_ID_KEY = "id"


def is_id_list(ids: object) -> bool:
    return ids is not None and not isinstance(ids, str | int) and not callable(ids)


@dataclass(eq=False)
class PoolShare:
    """What one process knows of a pool. ``rows`` holds ``keys``, ``digests`` and all else that has a row."""

    rows: Evidence
    evidence: dict[str, Evidence]
    ids: list[Any] | None
    checksum: Checksum
    classes: int | None


class PoolScorer:
    """Batches wait on their device until they fill a chunk. ``before_scoring`` is called for each chunk."""

    def __init__(self, settings: Settings, predicting: bool, before_scoring: Callable[[], None]) -> None:
        self._settings, self._predicting, self._before_scoring = settings, predicting, before_scoring
        self._reader = LabelReader(settings.labels, required=not predicting)
        self._classes: int | None = None
        self._chain = 0
        self._layers, self._outputs, self._waiting = Columns(), Columns(), Columns()
        self._rows, self._sketch = Columns(), Columns(on_disk=True)
        self._evidence = {name: Columns() for name in settings.rankers}
        self._ids: list[Any] = []
        self._checksum = Checksum()
        self.check: LogitsCheck | None = None

    def add(self, captured: Captured, batch: object, keys: Tensor, digests: Tensor) -> None:
        self._classes = captured.width
        labels = self._reader.read(batch, len(captured), self._classes)
        if len(self._outputs) and len(captured.outputs) != self._chain:
            self.flush()
        self._chain = len(captured.outputs)
        self._layers.append({str(i): values for i, values in enumerate(captured.layers)})
        self._outputs.append({str(i): values for i, values in enumerate(captured.outputs)})
        row = {"keys": keys, "digests": digests, "labels": labels, "classes": captured.classes, "echo": captured.echo}
        self._waiting.append({name: values.flatten() for name, values in row.items() if values is not None})
        if self._predicting:
            self._read_ids(batch, len(captured))
        if len(self._layers) >= chunk_rows(sum(layer.shape[1] for layer in captured.layers), self._classes):
            self.flush()

    def flush(self) -> None:
        if not self._layers:
            return
        assert self.check is not None
        self._before_scoring()
        # Apple GPUs have no float64, so their chunks are scored on the host.
        layers, outputs = (
            [x.cpu() if x.is_mps else x for x in part.lend().values()] for part in (self._layers, self._outputs)
        )
        kept = {name: values.cpu() for name, values in self._waiting.lend().items()}
        echoes = [x for x in (kept.pop("echo", None), kept.get("labels")) if x is not None]
        logits = self.check.settle(outputs, kept.pop("classes", None), echoes)
        self._checksum.add(layers[0], logits)
        for name, ranker in self._settings.rankers.items():
            self._evidence[name].append(driver.observe(ranker, layers, logits))
        if self._settings.keep_features and self._predicting:
            kept["features"] = unit_rows(layers[0]).half().cpu()
        if self._settings.sketch and self._predicting:
            self._sketch.append({"sketch": sketch_rows(layers).cpu()})
        self._rows.append(kept)
        if len(self._rows) % ROWS_PER_TRIM < len(logits):
            trim_heap()

    def share(self) -> PoolShare:
        self.flush()
        self._layers, self._outputs = Columns(), Columns()
        evidence = {name: columns.take() for name, columns in self._evidence.items()}
        ids = [value for part in self._ids for value in plain_ids(part)]
        # Sending a tensor sends all of its block, so only one that stays here is left in its file.
        rows = self._rows.take() | (self._sketch.take() if torch.distributed.is_initialized() else self._sketch.lend())
        return PoolShare(rows, evidence, ids if self._ids else None, self._checksum, self._classes)

    def _read_ids(self, batch: Any, rows: int) -> None:
        getter: Any = self._settings.ids
        if is_id_list(getter):
            return
        values = pick(batch, _DEFAULT_ID_KEY if getter is None else getter)
        fits = isinstance(values, Sequence | Tensor) or hasattr(values, "tolist")
        if fits and not isinstance(values, str) and len(values) == rows:
            self._ids.append(trees.plain(values).clone() if isinstance(values, Tensor) else values)
        elif getter is not None or self._ids:
            raise DuFPError(
                f"`ids={getter!r}` does not give one id for each of the batch's {rows} inputs. Check the key."
            )


def join_common(parts: Sequence[Evidence]) -> Evidence:
    """Join the columns that every part has: labels count only if every batch had them."""
    filled = [part for part in parts if part]
    names = set.intersection(*map(set, filled)) if filled else set()
    return join({name: part[name] for name in sorted(names)} for part in filled)
