"""The bank is of the model as it really runs in the predict step."""

import copy
from collections import OrderedDict
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
import pytorch_lightning as pl
import torch
from torch import nn

from lightning_dufp import DuFP, DuFPCallback, DuFPError, DuFPWarning
from tests import reference
from tests.toys import (
    POOL,
    SILENT,
    TRAIN,
    UNREAD,
    VAL,
    Net,
    assert_matches,
    expected,
    fit,
    loader,
    make_trainer,
    rank,
    variant,
    verdict,
)

pytestmark = SILENT


class Averaged(Net):
    def on_fit_start(self):
        self.average = [weight.detach().clone() for weight in self.parameters()]

    def on_train_batch_end(self, *_):
        for mean, weight in zip(self.average, self.parameters(), strict=True):
            mean.lerp_(weight.detach(), 0.1)

    def swap(self, *_):
        for mean, weight in zip(self.average, self.parameters(), strict=True):
            live = weight.detach().clone()
            weight.data.copy_(mean)
            mean.copy_(live)

    @contextmanager
    def swapped(self):
        self.swap()
        yield
        self.swap()


class Swapper(pl.Callback):
    def on_predict_start(self, trainer, module):
        module.swap()

    on_predict_end = on_predict_start


def in_step(self, batch, batch_idx):
    with self.swapped():
        return self(batch[0])


def as_function(self, batch, batch_idx):
    names = [name for name, _ in self.named_parameters()]
    return torch.func.functional_call(self, dict(zip(names, self.average, strict=True)), batch[0])


SWAPS = {
    "start": {"on_predict_start": Averaged.swap, "on_predict_end": Averaged.swap},
    "epoch": {"on_predict_epoch_start": Averaged.swap, "on_predict_epoch_end": Averaged.swap},
    "batch": {"on_predict_batch_start": Averaged.swap, "on_predict_batch_end": Averaged.swap},
    "step": {"predict_step": in_step},
    "function": {"predict_step": as_function},
    "callback": {"configure_callbacks": lambda self: [Swapper()]},
}


@pytest.mark.parametrize("when", SWAPS)
def test_weights_swapped_for_predict(tmp_path, when):
    model = variant(Averaged, **SWAPS[when])
    dufp = rank(tmp_path, model, train=loader(*TRAIN), val=loader(*VAL))
    with model.swapped():
        want = expected(model)
    assert_matches(dufp.ranking, want)
    assert verdict(dufp, "weights") == "repaired"
    make_trainer(tmp_path, later := DuFPCallback()).predict(model, loader(POOL[0]))  # With no data at hand.
    assert_matches(later.ranking, want)


@pytest.mark.parametrize("source", ["train", "validation"])
def test_weights_swapped_for_validation_alone(tmp_path, source):
    def validation_step(self, batch, batch_idx):
        in_step(self, batch, batch_idx)

    model = fit(
        make_trainer(tmp_path, first := DuFPCallback(reference=source)),
        variant(Averaged, validation_step=validation_step),
    )
    make_trainer(tmp_path, dufp := DuFPCallback(bank=first.bank_path)).predict(model, loader(POOL[0]))
    assert_matches(dufp.ranking, expected(model, TRAIN if source == "train" else VAL))


def test_a_second_network_predicts(tmp_path):
    model = variant(predict_step=lambda self, batch, i: self.teacher(batch[0]))
    model.teacher = Net(seed=1).requires_grad_(False)
    assert_matches(rank(tmp_path, model, train=loader(*TRAIN), val=loader(*VAL)).ranking, expected(model.teacher))


class Gain(nn.Module):
    power = 1

    def forward(self, x):
        return x**self.power


@pytest.mark.parametrize("change", ["switch", "activation", "hook"])
def test_a_change_that_no_weight_shows(tmp_path, change):
    model = Net()
    model.body.append(Gain())
    trainer = make_trainer(tmp_path, dufp := DuFPCallback())
    fit(trainer, model)
    old = dufp.bank_path
    if change == "switch":
        model.body[-1].power = 3
    elif change == "activation":
        model.body[2] = nn.Softsign()
    else:
        model.body[2].register_forward_hook(lambda module, args, output: output * 2)
    with pytest.raises(DuFPError, match=r"running otherwise.*reference="):
        make_trainer(tmp_path, DuFPCallback(bank=old)).predict(model, loader(POOL[0]))
    trainer.predict(model, loader(POOL[0]))
    assert_matches(dufp.ranking, expected(model))


@pytest.mark.filterwarnings("ignore::UserWarning:torch")
def test_a_quantised_model(tmp_path, model):
    first = rank(tmp_path, model)
    small = torch.ao.quantization.quantize_dynamic(copy.deepcopy(model).eval(), {nn.Linear})
    with pytest.raises(DuFPError, match="other weights"):
        make_trainer(tmp_path, DuFPCallback(bank=first.bank_path)).predict(small, UNREAD)
    dufp = rank(tmp_path, small)
    with torch.no_grad():
        bank, pool = (torch.cat([small.body(part) for part in rows.split(16)]) for rows in (TRAIN[0], POOL[0]))
    assert_matches(dufp.ranking, reference.dufp(bank, TRAIN[1], pool, torch.cat(dufp.returned).argmax(1)))


def test_a_wrapped_model_keeps_its_bank(tmp_path, model):
    class Wrapper(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.inner = model

        def predict_step(self, batch):
            return self.inner(batch[0])

    path = rank(tmp_path, model).bank_path
    make_trainer(tmp_path, dufp := DuFPCallback(bank=path)).predict(Wrapper(), loader(POOL[0]))
    assert_matches(dufp.ranking, expected(model))
    assert dufp.bank_path == path


def test_another_precision_keeps_its_bank_where_there_is_no_data(tmp_path, model):
    path = rank(tmp_path, model).bank_path
    make_trainer(tmp_path, dufp := DuFPCallback(bank=path), precision="bf16-mixed").predict(model, loader(POOL[0]))
    assert "another precision" in dufp.ranking.checks["weights"].detail
    assert len(set(dufp.ranking.top(20).tolist()) & set((-expected(model).score).argsort()[:20])) >= 18


def test_preprocessing_in_predict_step_alone(tmp_path):
    model = variant(predict_step=lambda self, batch, i: self(batch[0].flip(1)))
    dufp = rank(tmp_path, model, train=loader(*TRAIN), val=loader(*VAL))
    assert_matches(dufp.ranking, expected(model, (TRAIN[0].flip(1), TRAIN[1]), POOL[0].flip(1)))


@pytest.mark.parametrize("raw", ["labelled data", "pool"])
def test_steps_that_prepare_their_own_data(tmp_path, raw):
    scaled = {
        "training_step": lambda self, batch, i: Net.training_step(self, [batch[0] / 50, batch[1]], i),
        "validation_step": lambda self, batch, i: Net.validation_step(self, [batch[0] / 50, batch[1]], i),
    }
    model = variant(**{"predict_step": lambda self, batch, i: self(batch[0] / 50)} if raw == "pool" else scaled)
    ours, theirs = (1, 50) if raw == "pool" else (50, 1)
    train, val = (loader(x * ours, y) for x, y in (TRAIN, VAL))
    assert_matches(rank(tmp_path, model, loader(POOL[0] * theirs), train, val).ranking, expected(model))
    assert_matches(rank(tmp_path, model, loader(POOL[0] * theirs), reference=train).ranking, expected(model))


def test_weights_that_change_while_the_pool_is_read(tmp_path, model):
    def adapt(self, *_):
        self.body[0].weight.data.mul_(1.05)

    with pytest.warns(DuFPWarning, match="weights changed while"):
        dufp = rank(tmp_path, variant(like=model, on_predict_batch_end=adapt))
    assert verdict(dufp, "weights") == "unverified"


def test_without_a_probe_the_bank_holds_no_input(tmp_path, model):
    def holds_an_input(path):
        return any(row.numpy().tobytes() in path.read_bytes() for row in TRAIN[0])

    assert holds_an_input(rank(tmp_path / "with", model).bank_path)
    path = rank(tmp_path, model, probe=False).bank_path
    assert not holds_an_input(path)
    make_trainer(tmp_path, dufp := DuFPCallback(bank=path)).predict(model, loader(POOL[0]))
    assert_matches(dufp.ranking, expected(model))
    with pytest.raises(DuFPError, match="other weights"):
        make_trainer(tmp_path, DuFPCallback(DuFP.load(path))).predict(Net(), UNREAD)


def with_twin(hold, reach):
    """A model that predicts with an averaged copy of itself."""

    def on_train_batch_end(self, *_):
        for mean, weight in zip(reach(self).parameters(), self.net.parameters(), strict=True):
            mean.data.lerp_(weight.detach(), 0.2)

    model = variant(
        forward=lambda self, x: self.net(x),
        predict_step=lambda self, batch, i: reach(self)(batch[0]),
        on_train_batch_end=on_train_batch_end,
    )
    model.net = nn.Sequential(OrderedDict(body=model.body, head=model.head))
    del model.body, model.head
    model.twin = hold(copy.deepcopy(model.net).eval().requires_grad_(False))
    return model


def test_fit_banks_the_copy_that_predicts(tmp_path):
    model = fit(make_trainer(tmp_path, DuFPCallback()), with_twin(lambda x: x, lambda self: self.twin))
    make_trainer(tmp_path, later := DuFPCallback()).predict(model, loader(POOL[0]))
    assert_matches(later.ranking, expected(model.twin))


@pytest.mark.parametrize(
    ("hold", "reach"),
    [(lambda x: [x], lambda self: self.twin[0]), (lambda x: SimpleNamespace(ema=x), lambda self: self.twin.ema)],
)
def test_a_copy_that_is_kept_out_of_the_state_dict(tmp_path, hold, reach):
    dufp = rank(tmp_path, model := with_twin(hold, reach), train=loader(*TRAIN), val=loader(*VAL))
    assert_matches(dufp.ranking, expected(reach(model)))


def test_a_model_that_is_kept_elsewhere_and_the_cure(tmp_path, model):
    outside = variant(predict_step=lambda self, batch, i: model.head(model.body(batch[0])))
    model.eval()
    with pytest.raises(DuFPError, match="make it an attribute"):
        rank(tmp_path, outside)
    cured = variant(predict_step=lambda self, batch, i: self.net(batch[0]))
    cured.net = model
    assert_matches(rank(tmp_path, cured).ranking, expected(model))


def test_a_scripted_backbone(tmp_path):
    model = Net()
    model.body = torch.jit.script(model.body)
    assert_matches(rank(tmp_path, model, train=loader(*TRAIN), val=loader(*VAL)).ranking, expected(model))
