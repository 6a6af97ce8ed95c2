"""An evaluation pass of our own, which leaves no trace on the model, the Trainer or the random state."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

import torch
from tqdm.auto import tqdm

from lightning_dufp.bank.core import Storage
from lightning_dufp.capture.batches import LabelReader
from lightning_dufp.capture.collect import Collector
from lightning_dufp.capture.isolation import untouched
from lightning_dufp.capture.loaders import sweep
from lightning_dufp.capture.tap import Tap
from lightning_dufp.capture.wiring import Request
from lightning_dufp.errors import DuFPError
from lightning_dufp.trainer.peers import Peers
from lightning_dufp.trainer.settings import Settings
from lightning_dufp.trainer.steps import Stepper


def _ignore(*args: Any, **kwargs: Any) -> None:
    pass


@contextmanager
def on_device(trainer: Any) -> Iterator[None]:
    """After its loops, Lightning has moved the model back to the CPU."""
    module, device = trainer.lightning_module, trainer.strategy.root_device
    home = next((weight.device for weight in module.parameters()), device)
    if home == device:
        yield
        return
    with torch.inference_mode(False):
        module.to(device)
    try:
        yield
    finally:
        with torch.inference_mode(False):
            module.to(home)


@contextmanager
def _evaluating(trainer: Any, loader: Any) -> Iterator[None]:
    module, stage = trainer.lightning_module, trainer.state.stage
    with untouched(module, loader, trainer.datamodule), torch.no_grad():
        module.eval()
        for inner in module.modules():
            if hasattr(inner, "log_dict"):
                inner.log = _ignore
        trainer.validating = True  # Users' batch hooks augment when `trainer.training`.
        try:
            yield
        finally:
            trainer.state.stage = stage


def _to_device(trainer: Any, batch: Any) -> Any:
    batch = trainer.precision_plugin.convert_input(batch)
    batch = trainer.lightning_module._on_before_batch_transfer(batch, dataloader_idx=0)
    return trainer.strategy.batch_to_device(batch, dataloader_idx=0)


def run_pass(
    trainer: Any, settings: Settings, request: Request, loader: Any, held_out: bool, max_batches: int | None
) -> Collector:
    """Capture this process's share of ``loader``. It holds no collective."""
    peers, module = Peers(trainer), trainer.lightning_module
    if trainer.fast_dev_run:
        max_batches = min(max_batches or int(trainer.fast_dev_run), int(trainer.fast_dev_run))
    with _evaluating(trainer, loader):
        share = sweep(loader, peers.rank, peers.size, max_batches)
        known = share.positions is not None
        storage = Storage() if held_out else settings.storage
        collector = Collector(storage, held_out, known, known, share.total_rows, peers.on_this_machine)
        stepper = Stepper(module, lambda: Tap(module, request), settings.forward)
        reader, seen = LabelReader(settings.labels, required=True), 0
        progress = tqdm(
            islice(share.batches, max_batches),
            desc="DuFP validation" if held_out else "DuFP bank",
            total=None if share.positions is None else len(share.positions),
            disable=peers.rank != 0 or max_batches == 1 or trainer.progress_bar_callback is None,
            leave=False,
        )
        with progress:
            for number, raw in enumerate(progress):
                batch = _to_device(trainer, raw)
                with trainer.precision_plugin.val_step_context():
                    captured = stepper(batch)
                labels = reader.read(batch, len(captured), captured.logits.shape[1])
                keys = torch.arange(seen, seen + len(captured)) if share.positions is None else share.positions[number]
                if labels is None or len(keys) != len(captured):
                    raise DuFPError(
                        f"A batch of {len(keys)} inputs gave {len(captured)} rows. Pass a `reference=` loader whose "
                        "`collate_fn` keeps one row for each input."
                    )
                collector.add(captured, labels, keys)
                seen += len(captured)
        collector.seal()
    collector.wiring = stepper.tap.wiring
    return collector
