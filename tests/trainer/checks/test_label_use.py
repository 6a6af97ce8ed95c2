"""The bank has the labels that the loss reads."""

import pytest
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader

from lightning_dufp import DuFPWarning
from tests.toys import (
    POOL,
    SILENT,
    TRAIN,
    Records,
    assert_matches,
    expected,
    loader,
    make_trainer,
    rank,
    variant,
    verdict,
)

pytestmark = SILENT
X, Y = TRAIN


def training(loss):
    return variant(training_step=lambda self, batch, batch_idx: loss(self, batch))


@pytest.mark.parametrize("kept", [torch.arange(203) % 3 > 0, torch.arange(203) < 150], ids=["spread", "late"])
@pytest.mark.parametrize(
    ("marks", "loss"),
    [
        (lambda kept: kept, lambda net, b: F.cross_entropy(net(b[0])[b[2]], b[1][b[2]], reduction="sum")),
        (lambda kept: ~kept, lambda net, b: F.cross_entropy(net(b[0])[~b[2]], b[1][~b[2]], reduction="sum")),
        (lambda kept: 0.7 * kept, lambda net, b: (F.cross_entropy(net(b[0]), b[1], reduction="none") * b[2]).mean()),
        (lambda kept: kept, lambda net, b: F.cross_entropy(net(b[0][b[2]]), b[1][b[2]]) if b[2].sum() > 1 else None),
    ],
    ids=["mask", "inverted", "weights", "before the model"],
)
def test_rows_that_the_loss_leaves_out(tmp_path, kept, marks, loss):
    dufp = rank(tmp_path, model := training(loss), train=loader(X, Y, marks(kept), batch_size=32), labels=1)
    assert_matches(dufp.ranking, expected(model, (X[kept], Y[kept])))
    assert verdict(dufp, "data") == "repaired"


def test_another_part_of_the_batch_is_the_labels(tmp_path):
    raw = torch.where(torch.arange(203) % 40 == 39, (Y + 1) % 4, Y)
    model = training(lambda net, batch: F.cross_entropy(net(batch["x"]), batch["mended"]))
    dufp = rank(tmp_path, model, train=DataLoader(Records(x=X, label=raw, mended=Y), 16))
    assert_matches(dufp.ranking, expected(model))


@pytest.mark.parametrize("outputs", [[0, 1, 3, 2], [0, 1, 2, 2]], ids=["swapped", "merged"])
def test_labels_that_the_step_translates_and_the_cure(tmp_path, outputs):
    outputs, train = torch.tensor(outputs), loader(X, Y, batch_size=32)
    model = training(lambda net, batch: F.cross_entropy(net(batch[0]), outputs[batch[1]]))
    with pytest.warns(DuFPWarning, match="`labels=`"):
        assert verdict(rank(tmp_path, model, train=train), "data") == "unverified"
    dufp = rank(tmp_path, model, train=train, labels=lambda batch: outputs[batch[1]])
    assert_matches(dufp.ranking, expected(model, (X, outputs[Y])))


def test_swapped_labels_show_with_no_training_too(tmp_path, model):
    with pytest.warns(DuFPWarning, match="predicts class 3 for most reference inputs with the label 2"):
        rank(tmp_path, model, reference=loader(X, torch.tensor([0, 1, 3, 2])[Y]))


@pytest.mark.parametrize(
    "loss",
    [
        lambda net, b: F.cross_entropy(net(b[0]), b[1]) + F.mse_loss(z := net(b[0]), z.detach()),
        lambda net, b: F.cross_entropy(net(b[0]), b[1], reduction="none").topk(len(b[1]) // 4).values.mean(),
        lambda net, b: 0.3 * F.cross_entropy(z := net(b[0]), b[1]) + 0.7 * F.cross_entropy(z, b[1].roll(1)),
    ],
    ids=["consistency", "hard examples", "mixed labels"],
)
def test_no_false_alarm(tmp_path, loss):
    dufp = rank(tmp_path, model := training(loss), train=loader(X, Y, batch_size=64))
    assert_matches(dufp.ranking, expected(model))


def test_labels_that_are_corrected_between_two_runs(tmp_path, model):
    labels = torch.where(torch.arange(203) % 9 == 4, (Y + 1) % 4, Y)
    dufp = rank(tmp_path, model, reference=loader(X, labels))
    labels.copy_(Y)
    make_trainer(tmp_path, dufp).predict(model, loader(POOL[0]))
    assert_matches(dufp.ranking, expected(model))
