"""The bank is of the rows that training used, prepared as the pool's are."""

from contextlib import nullcontext

import pytest
import pytorch_lightning as pl
import torch
import torch.nn.functional as F
from torch.utils.data import (
    DataLoader,
    Dataset,
    Sampler,
    TensorDataset,
    WeightedRandomSampler,
    default_collate,
    random_split,
)

from lightning_dufp import DuFPCallback, DuFPWarning, Ranking, bank_info
from tests.toys import (
    POOL,
    SILENT,
    TRAIN,
    VAL,
    Data,
    Net,
    assert_matches,
    expected,
    loader,
    make_trainer,
    rank,
    step_of_warning,
    variant,
    verdict,
)

pytestmark = SILENT
BOTH = TensorDataset(*map(torch.cat, zip(TRAIN, VAL, strict=True)))


class Some(Sampler):
    """Each epoch draws a third of the training rows."""

    def __iter__(self):
        return iter(torch.randperm(203)[:70].tolist())

    def __len__(self):
        return 70


class Buckets:
    def __iter__(self):
        return iter(part.tolist() for part in torch.randperm(203).split(29))

    def __len__(self):
        return 7


class OwnIter(DataLoader):
    def __iter__(self):
        return ([x / 3, y] for x, y in super().__iter__())


class KeepsItsIterator(DataLoader):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.epochs = (batch for _ in range(99) for batch in super(KeepsItsIterator, self).__iter__())

    def __iter__(self):
        return (next(self.epochs) for _ in range(len(self)))


@pytest.mark.parametrize(
    "make",
    [
        lambda: DataLoader(BOTH, batch_sampler=[part.tolist() for part in torch.arange(203).split(29)]),
        lambda: DataLoader(BOTH, batch_sampler=Buckets()),
        lambda: DataLoader(BOTH, 35, sampler=Some()),
        lambda: DataLoader(BOTH, 16, sampler=WeightedRandomSampler(torch.arange(334) < 203, 64)),
        lambda: DataLoader(dict(zip(map(str, range(334)), BOTH, strict=False)), 29, sampler=list(map(str, range(203)))),
        lambda: OwnIter(TensorDataset(TRAIN[0] * 3, TRAIN[1]), 50, shuffle=True, drop_last=True),
        lambda: KeepsItsIterator(TensorDataset(*TRAIN), 50, shuffle=True, drop_last=True),
    ],
    ids=["listed batches", "batch sampler", "sampler", "zero weights", "keys", "own iter", "kept iterator"],
)
def test_the_rows_that_training_draws_and_no_others(tmp_path, make):
    dufp = rank(tmp_path, model := Net(), train=make())
    assert_matches(dufp.ranking, expected(model))
    assert verdict(dufp, "data") == "passed"


def soft(items, share=0.3, scale=1):
    x, y = default_collate(items)
    y = 0.9 * F.one_hot(y, 4) + 0.025
    return x.lerp(x.flip(0), share) / scale, y.lerp(y.flip(0), share)


def paired(items):
    x, y = default_collate(items)
    order, share = torch.randperm(len(x)), float(torch.rand(()))
    return x.lerp(x[order], share), y, y[order], share


def noisy(items):
    x, y = default_collate(items)
    return x + 0.3 * torch.randn_like(x), y


@pytest.mark.parametrize(
    ("collate", "scale"),
    [
        (soft, 1),
        (lambda items: soft(items, float(torch.rand(())) * (torch.rand(()) < 0.5)), 1),
        (lambda items: soft(items, scale=5), 5),
        (paired, 1),
        (noisy, 1),
    ],
    ids=["soft", "by chance", "and scaled", "two labels", "noise"],
)
def test_mixup_and_augmentation_in_collate(tmp_path, collate, scale):
    dufp = rank(tmp_path, model := Net(), train=loader(TRAIN[0] * scale, TRAIN[1], collate_fn=collate))
    assert_matches(dufp.ranking, expected(model))
    assert verdict(dufp, "data") == "repaired"


class Augmented(Dataset):
    def __len__(self):
        return 203

    def __getitem__(self, row):
        return TRAIN[0][row] + 0.3 * torch.randn(8), TRAIN[1][row]


def test_random_transforms_warn_early_and_a_reference_cures_them(tmp_path):
    trainer, model = make_trainer(tmp_path, DuFPCallback()), Net()
    assert (
        step_of_warning(trainer, "at random.*reference=", lambda: trainer.fit(model, DataLoader(Augmented(), 16))) == 1
    )
    dufp = rank(tmp_path, model, train=DataLoader(Augmented(), 16), reference=loader(*TRAIN))
    assert_matches(dufp.ranking, expected(model))


@pytest.mark.parametrize("has_validation", [False, True])
def test_a_batch_hook_that_scales_training_batches_alone(tmp_path, has_validation):
    def hook(self, batch, loader_idx):
        return [batch[0] / 2 - 1, batch[1]] if self.trainer.training else batch

    model, val = variant(on_after_batch_transfer=hook), loader(*VAL) if has_validation else None
    dufp = rank(tmp_path, model, train=loader(2 * (TRAIN[0] + 1), TRAIN[1]), val=val)
    assert_matches(dufp.ranking, expected(model))


def test_a_pool_that_is_scaled_otherwise(tmp_path, model):
    with pytest.warns(DuFPWarning, match="prepared differently.*reference="):
        assert verdict(rank(tmp_path, model, reference=loader(TRAIN[0] * 9, TRAIN[1])), "data") == "unverified"


def test_a_pool_that_is_the_bank(tmp_path, model):
    with pytest.warns(DuFPWarning, match="100% of the pool's inputs are in the bank"):
        rank(tmp_path, model, loader(TRAIN[0].flip(0), batch_size=7))


class OneAttribute(pl.LightningDataModule):
    def setup(self, stage):
        self.rows = TRAIN if stage == "fit" else POOL

    def train_dataloader(self):
        return loader(*self.rows)

    predict_dataloader = train_dataloader


def test_the_pool_is_never_taken_for_the_training_data(tmp_path, model):
    make_trainer(tmp_path, dufp := DuFPCallback()).predict(model, data := OneAttribute())
    assert_matches(dufp.ranking, expected(model))
    assert data.rows is POOL


@pytest.mark.parametrize("is_seeded", [False, True])
def test_a_split_that_may_be_another_draw(tmp_path, model, is_seeded):
    class Split(Data):
        def setup(self, stage):
            generator = torch.Generator().manual_seed(0) if is_seeded else torch.default_generator
            self.train, self.val = (BOTH[part.indices] for part in random_split(BOTH, [203, 131], generator))

    trainer, data = make_trainer(tmp_path, dufp := DuFPCallback()), Split()
    if is_seeded:
        trainer.predict(model, data)
        assert_matches(dufp.ranking, expected(model, data.train))
    else:
        with pytest.warns(DuFPWarning, match="another split.*seed the split"):
            trainer.predict(model, data)


def test_one_callback_serves_several_folds(tmp_path):
    dufp, runs = DuFPCallback(report=False), []
    for seed, fold in enumerate((TRAIN, VAL)):
        (trainer := make_trainer(tmp_path, dufp)).fit(model := Net(seed=seed), loader(*fold))
        runs.append((trainer, model, fold))
    for trainer, model, fold in runs * 2:
        trainer.predict(model, loader(POOL[0]))
        assert_matches(dufp.ranking, expected(model, fold))
        model.body[0].weight.data.mul_(1.1)  # Next time the bank is rebuilt, from this fold's data.


def test_one_model_with_two_datamodules(tmp_path, model):
    class Other(Data):
        def train_dataloader(self):
            return loader(*VAL)

    dufp = DuFPCallback(report=False)
    for data, rows in ((first := Data(), TRAIN), (Other(), VAL), (first, TRAIN)):
        make_trainer(tmp_path, dufp).predict(model, data)
        assert_matches(dufp.ranking, expected(model, rows))


@pytest.mark.parametrize("was_seen", [True, False], ids=["in fit", "later"])
@pytest.mark.parametrize("marks", ["mask", "index", "slice"])
def test_a_loss_that_reads_some_of_the_labels(tmp_path, marks, was_seen):
    x, y = BOTH.tensors
    graph = {"x": x, "y": y, "mask": torch.arange(334) < 203, "index": torch.arange(203)}
    graph = {key: graph[key] for key in ("x", "y", marks) if key in graph}

    def training_step(self, graph, batch_idx):
        rows = graph.get(marks, slice(203))
        return F.cross_entropy(self(graph["x"])[rows], graph["y"][rows])

    model = variant(training_step=training_step, predict_step=lambda self, graph, i: self(graph["x"]))
    graphs, pool = (DataLoader([batch], batch_size=None) for batch in (graph, {"x": POOL[0]}))
    dufp = rank(tmp_path, model, pool, **{"train" if was_seen else "reference": graphs})
    assert bank_info(dufp.bank_path)["inputs"] == 203
    assert_matches(dufp.ranking, expected(model))


def test_unread_labels_that_nothing_marks(tmp_path):
    def training_step(self, batch, batch_idx):
        return F.cross_entropy(self(batch[0])[:10], batch[1][:10])

    def read_labels(batch):
        return batch[1].masked_fill(torch.arange(len(batch[1])) >= 10, -1) if len(batch) > 1 else None

    model, batches = (
        variant(training_step=training_step),
        DataLoader(list(loader(*TRAIN, batch_size=29)), batch_size=None),
    )
    with pytest.warns(DuFPWarning, match="does not read all.*labels="):
        rank(tmp_path, model, train=batches)
    kept = torch.arange(203) % 29 < 10
    dufp = rank(tmp_path, model, train=batches, labels=read_labels)
    assert_matches(dufp.ranking, expected(model, (TRAIN[0][kept], TRAIN[1][kept])))


def test_a_hinge_loss_is_not_taken_for_a_mask(tmp_path, model):
    hinge = variant(like=model, training_step=lambda self, batch, i: F.multi_margin_loss(self(batch[0]), batch[1]))
    assert_matches(rank(tmp_path, hinge, train=loader(*TRAIN, batch_size=64)).ranking, expected(hinge))


@pytest.mark.parametrize("labels", [POOL[1] * 0, torch.arange(101) % 4, POOL[1]], ids=["constant", "cycling", "true"])
def test_placeholder_labels_give_no_figures(tmp_path, model, labels):
    figures = []
    logger = type(
        "Noting", (pl.loggers.CSVLogger,), {"log_metrics": lambda self, metrics, step: figures.extend(metrics)}
    )
    rank(tmp_path, model, loader(POOL[0], labels), trainer_options={"logger": logger(tmp_path)})
    assert ("dufp/predict/apfd" in figures) == (labels is POOL[1])


def test_the_checks_are_saved_and_shown(tmp_path, model):
    dufp = rank(tmp_path, model, report=True)
    saved = Ranking.load(tmp_path / "dufp/ranking.csv").checks
    assert saved == dufp.ranking.checks
    assert {name: check.verdict.value for name, check in saved.items()} == dict.fromkeys(
        ["weights", "data", "rows", "logits"], "passed"
    )
    assert "203 labelled inputs" in (tmp_path / "dufp/report.html").read_text()


SCALE = torch.tensor([1.2, 0.8] * 4)


def rescale(batch):
    batch[0] = batch[0] * SCALE


class Rescaler(pl.Callback):
    def on_predict_batch_start(self, trainer, module, batch, batch_idx, dataloader_idx=0):
        rescale(batch)


@pytest.mark.parametrize("owner", ["module", "callback"])
def test_a_hook_that_changes_the_batch_in_place(tmp_path, model, owner):
    if owner == "module":
        model = variant(like=model, on_predict_batch_start=lambda self, batch, *_: rescale(batch))
    dufp = rank(tmp_path, model, train=loader(*TRAIN), val=loader(*VAL), callbacks=[Rescaler()] * (owner == "callback"))
    assert_matches(dufp.ranking, expected(model, (TRAIN[0] * SCALE, TRAIN[1]), POOL[0] * SCALE))
    assert verdict(dufp, "data") == "repaired"


def test_such_a_hook_with_no_data_at_hand_and_the_cure(tmp_path, model):
    saved = rank(tmp_path, model).bank_path
    with pytest.warns(DuFPWarning, match="`on_predict_batch_start` changes the pool's batches, and the bank was"):
        rank(tmp_path, model, callbacks=[Rescaler()], reference="train", bank=saved)
    dufp = rank(tmp_path / "cure", model, callbacks=[Rescaler()], forward=lambda net, batch: net(batch[0] * SCALE))
    assert_matches(dufp.ranking, expected(model, (TRAIN[0] * SCALE, TRAIN[1]), POOL[0] * SCALE))


@pytest.mark.parametrize("fits", [False, True])
def test_steps_whose_preparation_changes_only_a_few_rows(tmp_path, model, fits):
    def step(self, batch, batch_idx):
        return self(batch[0].nan_to_num())

    def loss(self, batch, batch_idx):
        return F.cross_entropy(step(self, batch, batch_idx), batch[1])

    model = variant(like=model, predict_step=step, training_step=loss, validation_step=loss)
    inputs = TRAIN[0].clone()
    inputs[30::40, 2] = torch.nan
    dufp = rank(tmp_path, model, **{"train" if fits else "reference": loader(inputs, TRAIN[1])})
    assert_matches(dufp.ranking, expected(model, (inputs.nan_to_num(), TRAIN[1])))


@pytest.mark.parametrize(
    ("rows", "is_whole"), [(lambda epoch: slice(epoch, None, 2), False), (lambda epoch: slice(100 + 103 * epoch), True)]
)
def test_reloaded_loaders(tmp_path, rows, is_whole):
    class Reloaded(pl.LightningDataModule):
        def train_dataloader(self):
            return loader(*(x[rows(self.trainer.current_epoch)] for x in TRAIN))

    with nullcontext() if is_whole else pytest.warns(DuFPWarning, match="reloaded with other inputs"):
        dufp = rank(tmp_path, Net(), train=Reloaded(), trainer_options={"reload_dataloaders_every_n_epochs": 1})
    assert verdict(dufp, "data") == ("passed" if is_whole else "unverified")


def test_a_data_set_that_is_switched_after_fit(tmp_path):
    data, every = TensorDataset(*TRAIN), pl.callbacks.ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    trainer = make_trainer(tmp_path, dufp := DuFPCallback(), every, enable_checkpointing=True)
    trainer.fit(model := Net(), DataLoader(data, 16))
    data.tensors = VAL
    trainer.predict(model, loader(POOL[0]), ckpt_path=tmp_path / "epoch=0.ckpt")
    assert_matches(dufp.ranking, expected(model))
