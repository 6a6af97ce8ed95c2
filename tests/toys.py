"""Small models and data for tests with a real Trainer."""

import copy
import re
import warnings

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset

from lightning_dufp import DuFPCallback
from tests import reference

WIDTH, CLASSES = 8, 4


def blobs(count, seed, classes=CLASSES, width=WIDTH, noise=1.2):
    """Overlapping classes, so that a model makes faults."""
    centres = torch.randn(classes, width, generator=torch.Generator().manual_seed(99))
    generator = torch.Generator().manual_seed(seed)
    labels = torch.randint(classes, (count,), generator=generator)
    return centres[labels] + noise * torch.randn(count, width, generator=generator), labels


TRAIN, VAL, POOL = blobs(203, 0), blobs(131, 1), blobs(101, 2)


def loader(*tensors, batch_size=16, **options):
    return DataLoader(TensorDataset(*tensors), batch_size=batch_size, **options)


UNREAD = loader(*POOL, collate_fn=lambda rows: pytest.fail("the pool was read"))


class Records(Dataset):
    def __init__(self, **columns):
        self.columns = columns

    def __len__(self):
        return len(next(iter(self.columns.values())))

    def __getitem__(self, row):
        return {name: values[row] for name, values in self.columns.items()}


class Stream(IterableDataset):
    def __init__(self, *columns, sharded=False):
        self.columns, self.sharded = columns, sharded

    def __iter__(self):
        rows = list(zip(*self.columns, strict=True))
        if self.sharded and torch.distributed.is_initialized():
            rows = rows[torch.distributed.get_rank() :: torch.distributed.get_world_size()]
        return iter(rows)


class Steps:
    """The model's code, for a LightningModule of either namespace."""

    def __init__(self, outputs: int = CLASSES, seed: int = 0):
        super().__init__()
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            self.head = nn.Linear(12, outputs)  # Registered first, but runs last.
            self.body = nn.Sequential(
                nn.Linear(WIDTH, 16), nn.BatchNorm1d(16), nn.Tanh(), nn.Dropout(0.2), nn.Linear(16, 12), nn.Tanh()
            )

    def forward(self, x):
        return self.head(self.body(x))

    def training_step(self, batch, batch_idx):
        return F.cross_entropy(self(batch[0]), batch[1])

    def validation_step(self, batch, batch_idx):
        self.log("val_loss", F.cross_entropy(self(batch[0]), batch[1]))

    def test_step(self, batch, batch_idx):
        self.log("test_loss", F.cross_entropy(self(batch[0]), batch[1]))

    def predict_step(self, batch, batch_idx, dataloader_idx=0):
        return self(batch[0])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.02)


class Net(Steps, pl.LightningModule):
    pass


class Data(pl.LightningDataModule):
    """Like most, it has training data only after ``setup("fit")``."""

    def setup(self, stage):
        if stage == "fit":
            self.train, self.val = TRAIN, VAL

    def train_dataloader(self):
        return loader(*self.train, shuffle=True)

    def val_dataloader(self):
        return loader(*self.val)

    def predict_dataloader(self):
        return loader(POOL[0])


def make_trainer(folder, *callbacks, kind=pl.Trainer, **options):
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    defaults = {"max_epochs": 2, "accelerator": "cpu", "devices": 1, "default_root_dir": folder}
    return kind(callbacks=list(callbacks), **quiet | defaults | options)


def fit(trainer, model, **options):
    trainer.fit(model, loader(*TRAIN, shuffle=True), loader(*VAL), **options)
    return model


def trained(folder):
    return fit(make_trainer(folder), Net())


@torch.no_grad()
def expected(model, bank=TRAIN, pool=POOL[0], **settings):
    """The reference method on features that are taken by calling the model's parts directly."""
    body, head = (copy.deepcopy(part).cpu().eval() for part in (model.body, model.head))
    features = body(pool.to(head.weight.dtype))
    prediction = head(features).argmax(1)
    result = reference.dufp(body(bank[0].to(features.dtype)), bank[1], features, prediction, **settings)
    result.prediction, result.logits = prediction.numpy(), head(features).numpy()
    return result


def assert_matches(ranking, want, atol=1e-4):
    np.testing.assert_allclose(ranking.score.numpy(), want.score, atol=atol, rtol=0)
    if hasattr(want, "prediction"):
        np.testing.assert_array_equal(ranking.prediction.numpy(), want.prediction)


def has_hooks(model):
    on_model = any(module._forward_hooks or module._forward_pre_hooks for module in model.modules())
    return on_model or bool(nn.modules.module._has_any_global_hook())


def step_of_warning(trainer, pattern, run):
    """Run a `fit` to its end, and return the step at which it first gave the warning."""
    steps = []
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = lambda text, *_: (
            re.search(pattern, str(text), re.S) and steps.append(trainer.global_step)
        )
        run()
    assert trainer.state.finished
    assert steps, f"no warning matched {pattern}"
    return steps[0]


def variant(base=Net, like=None, **members):
    """A model with other methods, and with the weights of ``like``."""
    model = type("Variant", (base,), members)()
    if like is not None:
        model.load_state_dict(like.state_dict(), strict=False)
    return model


def rank(folder, model, pool=None, train=None, val=None, callbacks=(), trainer_options=None, **options):
    """Fit if there is a ``train`` loader, and predict. With none, the bank is of TRAIN. Returns the callback."""
    options = {"report": False} | ({"reference": loader(*TRAIN)} if train is None else {}) | options
    trainer = make_trainer(folder, dufp := DuFPCallback(**options), *callbacks, **trainer_options or {})
    if train is not None:
        trainer.fit(model, train, val)
    dufp.returned = trainer.predict(model, loader(POOL[0]) if pool is None else pool)
    return dufp


def verdict(dufp, topic):
    return dufp.ranking.checks[topic].verdict.value


# For a test in which DuFP should have nothing to warn of but the toys' drift and their weak models.
SILENT = pytest.mark.filterwarnings(
    "error::lightning_dufp.errors.DuFPWarning",
    "ignore:.*(drifted|gets only|DeepGini|as placeholders):lightning_dufp.errors.DuFPWarning",
)
