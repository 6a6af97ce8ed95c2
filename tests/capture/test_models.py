"""The head is found in many shapes of model, or the error names the argument to set."""

import logging

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader

from lightning_dufp import DuFPCallback, DuFPError
from tests import reference
from tests.toys import (
    POOL,
    TRAIN,
    UNREAD,
    Net,
    Records,
    assert_matches,
    expected,
    fit,
    has_hooks,
    loader,
    make_trainer,
    step_of_warning,
)

pytestmark = pytest.mark.filterwarnings("ignore:The model gets only")


def ranked(folder, model, bank=None, pool=None, **options):
    dufp = DuFPCallback(reference=bank or loader(*TRAIN), **options)
    make_trainer(folder, dufp).predict(model, pool or loader(POOL[0]))
    return dufp.ranking


def net_with(forward=None, modules=None, **methods):
    model = type("Variant", (Net,), methods | ({"forward": forward} if forward else {}))()
    for name, module in (modules or {}).items():
        setattr(model, name, module)
    return model


@pytest.mark.parametrize(
    "forward",
    [
        lambda self, x: self.head(self.body(x)),
        lambda self, x: self.head(self.body(x)).log_softmax(1),
        lambda self, x: self.softmax(self.head(self.body(x))),
        lambda self, x: self.head(input=self.body(x)),
    ],
    ids=["logits", "log-softmax", "softmax module", "keyword"],
)
def test_head_is_what_runs_last(tmp_path, forward):
    model = net_with(forward, {"softmax": nn.Softmax(1), "unused": nn.Linear(12, 4)})
    ranking, want = ranked(tmp_path, model), expected(model)
    assert_matches(ranking, want)
    np.testing.assert_allclose(ranking.confidence, reference.softmax(want.logits).max(1), atol=1e-5)


def test_temperature_reaches_the_confidence(tmp_path):
    model = net_with(lambda self, x: self.head(self.body(x)).mul_(9).softmax(1))
    want = reference.softmax(9 * expected(model).logits).max(1)
    np.testing.assert_allclose(ranked(tmp_path, model).confidence, want, atol=1e-5)


def test_says_once_which_layer(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("pytorch_lightning"), "handlers", [caplog.handler])
    monkeypatch.setattr(logging.getLogger("pytorch_lightning"), "propagate", False)
    trainer = make_trainer(tmp_path, DuFPCallback())
    model = fit(trainer, Net())
    trainer.predict(model, loader(*POOL))
    trainer.predict(model, loader(*POOL))
    assert caplog.text.count("DuFP compares inputs by the input of 'head'") == 1
    assert caplog.text.count("DuFP searches with torch on cpu") == 1


def test_named_layer_before_an_in_place_activation(tmp_path):
    model = Net().eval()
    model.body[2] = nn.ReLU(inplace=True)
    with torch.no_grad():
        want = reference.dufp(model.body[:2](TRAIN[0]), TRAIN[1], model.body[:2](POOL[0]), model(POOL[0]).argmax(1))
    assert_matches(ranked(tmp_path, model, layer="body.1"), want)


def test_a_wrong_name_lists_near_ones_before_training(tmp_path):
    trainer = make_trainer(tmp_path, DuFPCallback(layer="bodi.4"))
    assert step_of_warning(trainer, r"no module 'bodi.4'.*'body.4'", lambda: fit(trainer, Net())) == 0
    with pytest.raises(DuFPError, match=r"no module 'bodi.4'.*'body.4'"):
        trainer.predict(Net(), UNREAD)


@pytest.mark.parametrize("side", [1, 3], ids=["after pooling", "before pooling"])
def test_conv_head(tmp_path, side):
    ripple = 0.1 * torch.linspace(-1, 1, side * side).view(side, side) * (side > 1)
    model = net_with(
        lambda self, x: self.conv(self.body(x)[..., None, None] + ripple).mean((2, 3)), {"conv": nn.Conv2d(12, 4, 1)}
    )
    model.conv.weight.data, model.conv.bias.data = model.head.weight.data[..., None, None], model.head.bias.data
    assert_matches(ranked(tmp_path, model), expected(model))


def test_head_on_every_token_then_one_token_kept(tmp_path):
    model = net_with(lambda self, x: self.head(torch.stack([-(z := self.body(x)), z, z * z], 1))[:, 1])
    assert_matches(ranked(tmp_path, model), expected(model))


@pytest.mark.parametrize("finish", [lambda z: z, lambda z: z.squeeze(1), torch.sigmoid])
def test_single_logit(tmp_path, finish):
    model = net_with(
        lambda self, x: finish(self.head(self.body(x))),
        {"head": nn.Linear(12, 1, bias=False)},
        validation_step=lambda self, batch, i: self(batch[0]),
    ).eval()
    with torch.no_grad():
        features = model.body(POOL[0])
        want = reference.dufp(model.body(TRAIN[0]), TRAIN[1] % 2, features, (model.head(features)[:, 0] > 0).long())
    assert_matches(ranked(tmp_path, model, loader(TRAIN[0], (TRAIN[1] % 2).float()[:, None])), want)


def test_hugging_face_model(tmp_path):
    from transformers import BertConfig, BertForSequenceClassification

    class Wrapper(pl.LightningModule):
        def __init__(self):
            super().__init__()
            sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
            self.model = BertForSequenceClassification(
                BertConfig(vocab_size=50, num_labels=4, initializer_range=0.5, **sizes)
            )

        def predict_step(self, batch):
            return self.model(**batch)

    model, tokens = Wrapper().eval(), torch.randint(50, (304, 6))
    bank, pool = Records(input_ids=tokens[:203], labels=TRAIN[1]), Records(input_ids=tokens[203:])
    with torch.no_grad():
        features, predicted = model.model.bert(tokens).pooler_output, model.model(tokens[203:]).logits.argmax(1)
    ranking = ranked(tmp_path, model, DataLoader(bank, 32), DataLoader(pool, 32))
    assert_matches(ranking, reference.dufp(features[:203], TRAIN[1], features[203:], predicted))


@pytest.mark.parametrize("returned", [lambda logits: logits.argmax(1), lambda logits: None])
def test_steps_with_preprocessing_and_no_forward(tmp_path, returned):
    class Bare(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.body, self.head = (net := Net()).body, net.head

        def predict_step(self, x, batch_idx):
            return returned(self.head(self.body(x * 2 + 1)))

    model = Bare()
    ranking = ranked(tmp_path, model, pool=DataLoader(POOL[0], 16))
    assert_matches(ranking, expected(model, (TRAIN[0] * 2 + 1, TRAIN[1]), POOL[0] * 2 + 1))


def test_only_forward(tmp_path):
    class Plain(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.body, self.head = (net := Net()).body, net.head

        def forward(self, x):
            return self.head(self.body(x))

    model = Plain()
    assert_matches(ranked(tmp_path, model, pool=DataLoader(POOL[0], 16)), expected(model))


def test_a_functional_head(tmp_path):
    model = net_with(lambda self, x: F.linear(self.body(x), self.head.weight, self.head.bias))
    assert_matches(ranked(tmp_path, model), expected(model))
    assert_matches(ranked(tmp_path, model, layer="body"), expected(model))


@pytest.mark.parametrize("aux", [nn.Linear(12, 7), nn.Sequential(nn.Tanh(), nn.Linear(12, 7))])
def test_the_step_tells_which_of_two_heads_counts(tmp_path, aux):
    def step(self, batch, batch_idx):
        return self(batch[0])[0]

    model = net_with(
        lambda self, x: (self.head(z := self.body(x)), self.aux(z)),
        {"aux": aux},
        validation_step=step,
        test_step=step,
        predict_step=step,
    )
    assert_matches(ranked(tmp_path, model), expected(model))
    assert_matches(ranked(tmp_path, model, head="head"), expected(model))


def test_a_late_decoder_is_not_taken_for_the_head(tmp_path):
    def step(self, batch, batch_idx):
        self.head(z := self.body(batch[0]))
        self.decoder(z + 1)

    model = net_with(None, {"decoder": nn.Linear(12, 200)}, validation_step=step, predict_step=step)
    assert_matches(ranked(tmp_path, model), expected(model))


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda self, batch, i: self(batch[0].repeat(2, 1)), "one row for each input"),
        (lambda self, batch, i: -self(batch[0]), "another class.*head="),
        (lambda self, batch, i: self(batch[0]).argmin(1), "another class.*head="),
        (lambda self, batch, i: self.body(batch[0]), "12 outputs, but the labels span 4"),
        (lambda self, batch, i: batch[0], "No classifier head"),
    ],
)
def test_predict_steps_that_would_mislead_are_refused(tmp_path, step, message):
    model = net_with(predict_step=step)
    with pytest.raises(DuFPError, match=message):
        ranked(tmp_path, model)
    assert not has_hooks(model)


def test_per_pixel_outputs_are_refused(tmp_path):
    model = net_with(lambda self, x: self.conv(self.body(x).view(-1, 3, 2, 2)), {"conv": nn.Conv2d(3, 4, 1)})
    with pytest.raises(DuFPError, match="each pixel"):
        ranked(tmp_path, model, loader(TRAIN[0], torch.zeros(203, 2, 2).long()))


def test_too_wide_a_layer_is_refused(tmp_path):
    model = net_with(
        lambda self, x: self.head(self.wide(self.body(x).repeat(1, 2000))[:, :12]), {"wide": nn.Identity()}
    )
    with pytest.raises(DuFPError, match=r"24,000 wide.*pooling layer"):
        ranked(tmp_path, model, layer="wide")


def soft_step(self, batch, batch_idx):
    return self(batch["x"] if isinstance(batch, dict) else batch[0]).sum()


@pytest.mark.parametrize(
    ("bank", "options"),
    [
        (loader(TRAIN[0], torch.eye(4)[TRAIN[1]]), {}),
        (loader(TRAIN[0], TRAIN[1][:, None].int()), {}),
        (loader(TRAIN[0], torch.ones(203, 9), TRAIN[1], torch.arange(203)), {}),
        (loader(*TRAIN, collate_fn=lambda rows: tuple(map(torch.stack, zip(*rows, strict=True)))), {}),
        (DataLoader(Records(x=TRAIN[0], target=TRAIN[1]), 16), {}),
        (DataLoader(Records(x=TRAIN[0], species=TRAIN[1]), 16), {"labels": "species"}),
        (loader(TRAIN[0], TRAIN[1] + 1), {"labels": lambda batch: batch[1] - 1}),
        (loader(TRAIN[1], TRAIN[0]), {"labels": 0, "forward": lambda module, batch: module(batch[1])}),
        (list(loader(*TRAIN)), {}),
    ],
    ids=["one-hot", "column", "mask and index", "tuple", "dict", "key", "function", "forward", "list of batches"],
)
def test_batch_forms(tmp_path, bank, options):
    model = net_with(validation_step=soft_step)
    assert_matches(ranked(tmp_path, model, bank, **options), expected(model))


@pytest.mark.parametrize(
    ("bank", "message"),
    [
        (loader(TRAIN[0]), "no labels.*labels="),
        (loader(*TRAIN, TRAIN[1].flip(0)), "could all be its labels.*labels="),
        (loader(TRAIN[0], torch.ones(203, 4)), "multi-label"),
        (loader(TRAIN[0], torch.rand(203)), "classifiers only"),
        (loader(TRAIN[0], TRAIN[1] + 1), "label 4 is out of range"),
        (loader(TRAIN[0], TRAIN[1].index_fill(0, torch.tensor([150]), 9)), "1 labels are out of range"),
        (loader(TRAIN[0], TRAIN[1] * 0), "only class 0"),
        (loader(TRAIN[0][:, :3], TRAIN[1]), "forward="),
        (loader(TRAIN[0][:0], TRAIN[1][:0]), "no batch"),
    ],
)
def test_bad_reference_data(tmp_path, bank, message):
    dufp = DuFPCallback(reference=bank)
    with pytest.raises(DuFPError, match=message):
        make_trainer(tmp_path, dufp).predict(net_with(validation_step=soft_step), loader(POOL[0]))


def test_ignored_labels_stay_out_of_the_bank(tmp_path):
    model = Net()
    ranking = ranked(tmp_path, model, loader(TRAIN[0], TRAIN[1].index_fill(0, torch.arange(9), -100)))
    assert_matches(ranking, expected(model, (TRAIN[0][9:], TRAIN[1][9:])))
