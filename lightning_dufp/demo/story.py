"""What the demo does: train, then rank a pool that is partly unlike the training data."""

from pathlib import Path

import pytorch_lightning as pl
from pytorch_lightning.loggers import TensorBoardLogger
from torch.utils.data import DataLoader

from lightning_dufp.callback import DuFPCallback
from lightning_dufp.demo.digits import make_digits
from lightning_dufp.demo.model import DigitReader
from lightning_dufp.rankers import DuFP, FusedDuFP

_TRAIN, _VALIDATION, _POOL = 5000, 1000, 2000


def train_and_rank(out: Path, seed: int) -> Path:
    """Return the run's DuFP folder."""
    pl.seed_everything(seed)
    train, validation = make_digits(_TRAIN, 3 * seed), make_digits(_VALIDATION, 3 * seed + 1)
    pool = make_digits(_POOL, 3 * seed + 2, worn=0.4)
    model, logger = DigitReader(), TensorBoardLogger(out, default_hp_metric=False)
    trainer = pl.Trainer(
        callbacks=[DuFPCallback(FusedDuFP(), compare=[DuFP()])],
        logger=logger,
        max_epochs=6,
        accelerator="cpu",
        devices=1,
        enable_model_summary=False,
        enable_progress_bar=False,
    )
    print(f"Training a small network on {_TRAIN:,} made-up digits. This takes a few seconds.", flush=True)
    trainer.fit(model, DataLoader(train, 50, shuffle=True), DataLoader(validation, 250))
    print(
        f"It reads {float(trainer.callback_metrics['val_accuracy']):.0%} of other digits like them rightly.\n"
        f"Now it meets a pool of {_POOL:,} new digits, some of them scratched and grainy. Which does it get wrong?\n"
        "(The demo knows their true labels, but uses them only to score the order. Your own pool needs none.)\n",
        flush=True,
    )
    trainer.predict(model, DataLoader(pool, 250))
    return Path(logger.log_dir) / "dufp"
