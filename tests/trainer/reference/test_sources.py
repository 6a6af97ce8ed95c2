"""Where the bank comes from."""

import itertools

import numpy as np
import pytest
import torch
from pytorch_lightning.callbacks import EarlyStopping
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    RandomSampler,
    SubsetRandomSampler,
    TensorDataset,
    WeightedRandomSampler,
)

from lightning_dufp import DuFP, DuFPCallback, DuFPError, DuFPWarning, bank_info
from lightning_dufp.rankers import Margin
from tests import reference
from tests.toys import (
    POOL,
    TRAIN,
    VAL,
    Data,
    Net,
    Stream,
    assert_matches,
    expected,
    fit,
    loader,
    make_trainer,
    step_of_warning,
    trained,
)


def fit_and_rank(folder, dufp, train=None, callbacks=(), model=None, **options):
    trainer, model = make_trainer(folder, dufp, *callbacks, **options), model or Net()
    trainer.fit(model, loader(*TRAIN, shuffle=True) if train is None else train, loader(*VAL))
    trainer.predict(model, loader(POOL[0]))
    return model


@pytest.mark.parametrize(("source", "bank"), [("train", TRAIN), ("validation", VAL), (loader(*VAL), VAL)])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"max_steps": 17},
        {"val_check_interval": 5},
        {"check_val_every_n_epoch": 2, "max_epochs": 3},
        {"limit_train_batches": 2, "num_sanity_val_steps": -1},
        {"max_epochs": 30, "callbacks": [EarlyStopping("val_loss", min_delta=9, patience=1)]},
    ],
    ids=lambda options: next(iter(options), "plain"),
)
def test_bank_is_of_the_final_weights(tmp_path, source, bank, options):
    dufp = DuFPCallback(reference=source)
    model = fit_and_rank(tmp_path, dufp, **options)
    assert_matches(dufp.ranking, expected(model, bank))


def test_train_epoch_holds_the_last_epochs_own_features(tmp_path):
    seen = []

    class Noting(Net):
        def training_step(self, batch, batch_idx):
            seen.append(((features := self.body(batch[0])).detach(), batch[1]))
            return torch.nn.functional.cross_entropy(self.head(features), batch[1])

    dufp = DuFPCallback(reference="train_epoch")
    model = fit_and_rank(tmp_path, dufp, model=Noting()).eval()
    features, labels = map(torch.cat, zip(*seen[13:], strict=True))
    assert_matches(
        dufp.ranking, reference.dufp(features, labels, model.body(POOL[0]).detach(), dufp.ranking.prediction)
    )
    assert (dufp.ranking.nearest_predicted == -1).all()  # A shuffled epoch has no positions.


def test_train_epoch_cut_short_falls_back_to_a_pass(tmp_path):
    dufp = DuFPCallback(reference="train_epoch")
    model = fit_and_rank(tmp_path, dufp, max_steps=15)
    assert_matches(dufp.ranking, expected(model))


def test_limited_validation_is_the_bank_as_captured(tmp_path):
    dufp = DuFPCallback(reference="validation")
    model = fit_and_rank(tmp_path, dufp, limit_val_batches=5)
    assert_matches(dufp.ranking, expected(model, (VAL[0][:80], VAL[1][:80])))


def test_validation_of_trainer_validate(tmp_path):
    dufp, model = DuFPCallback(reference="validation"), trained(tmp_path)
    make_trainer(tmp_path, dufp).validate(model, loader(*VAL), verbose=False)
    make_trainer(tmp_path, dufp).predict(model, loader(POOL[0]))
    assert_matches(dufp.ranking, expected(model, VAL))


DATASET = TensorDataset(*TRAIN)


@pytest.mark.parametrize(
    "train",
    [
        DataLoader(DATASET, 50, shuffle=True, drop_last=True),
        DataLoader(DATASET, 16, sampler=WeightedRandomSampler(torch.arange(1.0, 204), 64)),
        DataLoader(DATASET, batch_sampler=[[5, 6, 7], *(list(range(at, 203, 7)) for at in range(7))]),
        DataLoader(DATASET, None, sampler=BatchSampler(RandomSampler(DATASET), 50, drop_last=True)),
        DataLoader(DATASET, 16, shuffle=True, num_workers=1, persistent_workers=True),
        DataLoader(Stream(*TRAIN), 50, drop_last=True),
        loader(*map(torch.cat, zip(TRAIN, VAL, strict=True)), sampler=SubsetRandomSampler(range(203))),
    ],
    ids=["drop_last", "weighted", "batch sampler", "batched data set", "workers", "stream", "split by sampler"],
)
def test_the_pass_covers_every_sample_once(tmp_path, train):
    dufp = DuFPCallback()
    model = fit_and_rank(tmp_path, dufp, train)
    assert_matches(dufp.ranking, expected(model))


def test_an_endless_stream_is_read_as_far_as_training_went(tmp_path):
    class Endless(Stream):
        def __iter__(self):
            return itertools.cycle(super().__iter__())

    dufp = DuFPCallback()
    model = fit_and_rank(tmp_path, dufp, DataLoader(Endless(*TRAIN), 16), max_steps=10)
    assert_matches(dufp.ranking, expected(model, (TRAIN[0][:160], TRAIN[1][:160])))


def test_batch_hooks_run_as_in_evaluation(tmp_path):
    class Augmenting(Net):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return [batch[0] * 2 + self.trainer.training * torch.randn_like(batch[0]), *batch[1:]]

    dufp = DuFPCallback()
    model = fit_and_rank(tmp_path, dufp, model=Augmenting())
    assert_matches(dufp.ranking, expected(model, (TRAIN[0] * 2, TRAIN[1]), POOL[0] * 2))


@pytest.mark.parametrize("owner", ["datamodule", "module"])
def test_a_pretrained_model_needs_no_fit(tmp_path, owner):
    class WithData(Net):
        def train_dataloader(self):
            return loader(*TRAIN)

    dufp, model = DuFPCallback(), WithData()
    model.load_state_dict(trained(tmp_path).state_dict())
    make_trainer(tmp_path, dufp).predict(model, Data() if owner == "datamodule" else loader(POOL[0]))
    assert_matches(dufp.ranking, expected(model))
    assert (dufp.ranking.fault_probability is not None) == (owner == "datamodule")


def test_no_validation_loader(tmp_path):
    trainer, model = make_trainer(tmp_path, dufp := DuFPCallback()), Net()
    trainer.fit(model, loader(*TRAIN))
    trainer.predict(model, loader(POOL[0]))
    assert_matches(dufp.ranking, expected(model))
    with pytest.warns(DuFPWarning, match="needs a validation loader"):
        make_trainer(tmp_path, DuFPCallback(reference="validation")).fit(model, loader(*TRAIN))


def test_fast_dev_run_is_short_and_writes_nothing(tmp_path):
    dufp, model = DuFPCallback(), Net()
    fit_and_rank(tmp_path, dufp, model=model, fast_dev_run=2)
    assert_matches(dufp.ranking, expected(model, (TRAIN[0][:32], TRAIN[1][:32]), POOL[0][:32]))
    assert list(tmp_path.iterdir()) == []
    make_trainer(tmp_path, dufp).predict(model, loader(POOL[0]))
    assert_matches(dufp.ranking, expected(model))


@pytest.mark.parametrize(("source", "steps"), [("train", 1), ("train_epoch", 1), ("validation", 0)])
def test_a_mistake_shows_at_the_start(tmp_path, source, steps):
    trainer = make_trainer(tmp_path, DuFPCallback(reference=source, labels="nowhere"))
    assert step_of_warning(trainer, "labels=", lambda: fit(trainer, Net())) == steps


def test_several_training_loaders_need_a_reference(tmp_path):
    model = type("Two", (Net,), {"training_step": lambda self, batch, i: Net.training_step(self, batch["a"], i)})()
    trainer, loaders = make_trainer(tmp_path, DuFPCallback()), {"a": loader(*TRAIN), "b": loader(*VAL)}
    assert step_of_warning(trainer, "several training loaders.*reference=", lambda: trainer.fit(model, loaders)) == 1
    trainer = make_trainer(tmp_path, dufp := DuFPCallback(reference=loaders["a"]))
    trainer.fit(model, loaders)
    trainer.predict(model, loader(POOL[0]))
    assert_matches(dufp.ranking, expected(model))


def test_a_late_failure_keeps_the_training(tmp_path):
    trainer, model = make_trainer(tmp_path, DuFPCallback()), Net()
    with pytest.warns(DuFPWarning, match=r"only class 0.*training is not affected"):
        trainer.fit(model, loader(TRAIN[0], TRAIN[1] * 0))
    assert trainer.state.finished
    assert (model.eval()(POOL[0]).argmax(1) == 0).all()


def test_a_capped_bank_in_half_precision(tmp_path):
    dufp = DuFPCallback(DuFP(max_per_class=20, half=True))
    model = fit_and_rank(tmp_path, dufp, limit_val_batches=0)
    kept = DuFP(max_per_class=20).fit(*TRAIN)._bank.positions
    assert_matches(dufp.ranking, expected(model, (TRAIN[0][kept], TRAIN[1][kept])), atol=5e-3)
    assert bank_info(dufp.bank_path).items() >= {"inputs": 80, "dtype": "float16"}.items()


def test_a_ranker_with_no_bank_builds_none(tmp_path):
    dufp = DuFPCallback(Margin())
    model = fit_and_rank(tmp_path, dufp, num_sanity_val_steps=0)
    assert dufp.bank_path is None
    assert not list(tmp_path.rglob("bank*"))
    p = np.sort(reference.softmax(expected(model).logits))
    np.testing.assert_allclose(dufp.ranking.score, 1 + p[:, -2] - p[:, -1], atol=1e-5)


def test_labels_that_the_model_never_gives_draw_a_warning(tmp_path):
    with pytest.warns(DuFPWarning, match="gets only .* of the reference data right"):
        fit_and_rank(tmp_path, DuFPCallback(reference=loader(TRAIN[0], (TRAIN[1] + 1) % 4)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": "val"}, "'train', 'train_epoch', 'validation' or a DataLoader"),
        ({"ranker": DuFP}, "instance"),
        ({"layer": ["a", "b"]}, "FusedDuFP"),
        ({"layer": torch.nn.ReLU()}, "module's name"),
        ({"bank_for": "all"}, "'both', 'best', 'last'"),
        ({"compare": [DuFP(half=True)]}, "share one bank"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(DuFPError, match=message):
        DuFPCallback(**options)
