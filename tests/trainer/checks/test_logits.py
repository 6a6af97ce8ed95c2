"""What is ranked is what ``predict_step`` decides by."""

import copy

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from lightning_dufp import DuFPCallback, DuFPError, DuFPWarning, FusedDuFP
from tests import reference
from tests.toys import (
    POOL,
    SILENT,
    TRAIN,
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


@torch.no_grad()
def with_classes(features, classes):
    return reference.dufp(features(TRAIN[0]), TRAIN[1], features(POOL[0]), classes)


def views(x):
    return [x.roll(1, 1), x, x * 0.5]


AVERAGES = {
    "probabilities": lambda self, x: torch.stack([self(view).softmax(1) for view in views(x)]).mean(0),
    "logits": lambda self, x: sum(self(view) for view in views(x)) / 3,
    "classes": lambda self, x: sum(self(view) for view in views(x)).argmax(1),
    "votes": lambda self, x: torch.stack([self(view).argmax(1) for view in views(x)]).mode(0).values,
    "stacked": lambda self, x: self(torch.cat(views(x))).unflatten(0, (3, -1)).mean(0),
    "interleaved": lambda self, x: self(torch.stack(views(x), 1).flatten(0, 1)).unflatten(0, (-1, 3)).mean(1),
}


@pytest.mark.parametrize("kind", AVERAGES)
def test_test_time_augmentation(tmp_path, model, kind):
    model = variant(like=model, predict_step=lambda self, batch, i: AVERAGES[kind](self, batch[0]))
    dufp = rank(tmp_path, model)
    returned = torch.cat(dufp.returned)
    classes = returned if returned.ndim == 1 else returned.argmax(1)
    assert torch.equal(dufp.ranking.prediction, classes)
    assert_matches(dufp.ranking, with_classes(model.eval().body, classes))


@pytest.mark.parametrize("options", [{}, {"layer": "body", "head": "head"}])
def test_mc_dropout_from_a_saved_bank(tmp_path, options):
    def predict_step(self, batch, batch_idx):
        self.body[3].train()
        passes = torch.stack([self(batch[0]).softmax(1) for _ in range(30)])
        return {"spread": passes.std(0), "mean": passes.mean(0)}

    model = fit(make_trainer(tmp_path, DuFPCallback(**options)), variant(predict_step=predict_step))
    returned = make_trainer(tmp_path, dufp := DuFPCallback(**options)).predict(model, loader(POOL[0]))
    confidence, classes = torch.cat([part["mean"] for part in returned]).max(1)
    assert torch.equal(dufp.ranking.prediction, classes)
    np.testing.assert_allclose(dufp.ranking.confidence, confidence, atol=1e-5)
    assert np.corrcoef(dufp.ranking.score, with_classes(model.eval().body, classes).score)[0, 1] > 0.95


def test_a_batch_that_is_run_in_parts(tmp_path, model):
    parts = variant(like=model, predict_step=lambda self, batch, i: torch.cat([self(x) for x in batch[0].split(8)]))
    assert_matches(rank(tmp_path, parts).ranking, expected(model))


@pytest.mark.parametrize("where", ["forward", "predict_step"])
@pytest.mark.parametrize("inputs", ["shared", "own"])
def test_two_heads_averaged(tmp_path, model, where, inputs):
    def second(self, z):
        return z if inputs == "shared" else z.square()

    def both(self, x):
        return self.head(z := self.body(x)), self.other(second(self, z))

    if where == "forward":
        model = variant(like=model, forward=lambda self, x: sum(both(self, x)) / 2)
    else:
        model = variant(like=model, forward=both, predict_step=lambda self, batch, i: sum(self(batch[0])).argmax(1))
    model.other = nn.Linear(12, 4)
    dufp, body = rank(tmp_path, model), model.eval().body
    features = body if inputs == "shared" else lambda x: torch.cat([body(x), body(x).square()], 1)
    assert_matches(dufp.ranking, with_classes(features, sum(both(model, POOL[0])).argmax(1)))


def test_heads_that_nothing_tells_apart_need_a_name(tmp_path, model):
    def predict_step(self, batch, batch_idx):
        return self.head(z := self.body(batch[0])), self.other(z)

    model = variant(like=model, predict_step=predict_step)
    model.other = nn.Linear(12, 4)
    with pytest.raises(DuFPError, match=r"several heads.*head="):
        rank(tmp_path, model)
    assert_matches(rank(tmp_path, model, head="head").ranking, expected(model))


class Cosine(nn.Module):
    def __init__(self):
        super().__init__()
        self.centres = nn.Parameter(torch.randn(4, 12))

    def forward(self, z):
        return 8 * F.linear(F.normalize(z), F.normalize(self.centres))


@pytest.mark.parametrize("where", ["module", "forward", "predict_step"])
def test_a_cosine_head(tmp_path, where):
    def logits(self, x):
        return self.head(self.body(x)) if where == "module" else Cosine.forward(self.head, self.body(x))

    model = variant(
        forward=logits if where != "predict_step" else lambda self, x: self.body(x),
        training_step=lambda self, batch, i: F.cross_entropy(logits(self, batch[0]), batch[1]),
        validation_step=lambda self, batch, i: None,
        predict_step=lambda self, batch, i: logits(self, batch[0]) if where == "predict_step" else self(batch[0]),
    )
    model.head = Cosine()
    fit(make_trainer(tmp_path, DuFPCallback()), model)
    make_trainer(tmp_path, dufp := DuFPCallback()).predict(model, loader(POOL[0]))
    assert_matches(dufp.ranking, with_classes(model.eval().body, logits(model, POOL[0]).argmax(1)))


@pytest.mark.parametrize("size", [1, 16])
def test_the_first_batch_does_not_decide(tmp_path, model, size):
    model = variant(like=model, forward=lambda self, x: Net.forward(self, x).relu()).eval()
    model.head.bias.data -= Net.forward(model, POOL[0]).amax(1).quantile(0.305).detach()
    order = Net.forward(model, POOL[0]).amax(1).argsort()
    for pool in (POOL[0][order], POOL[0][order.flip(0)]):
        ranking = rank(tmp_path, model, loader(pool, batch_size=size)).ranking
        with torch.no_grad():
            assert_matches(
                ranking, reference.dufp(model.body(TRAIN[0]), TRAIN[1], model.body(pool), model(pool).argmax(1))
            )


RESULTS = {
    "prior": lambda logits, batch: logits + torch.tensor([1.5, 0, 0, -1]),
    "dict": lambda logits, batch: {"y": batch[1].clone(), "x": batch[0], "pred": logits.argmax(1).numpy()},
    "threshold": lambda logits, batch: torch.where(logits.softmax(1)[:, 2] > 0.2, 2, logits.argmax(1)),
    "fallback": lambda logits, batch: torch.where(logits.softmax(1).amax(1) < 0.6, 0, logits.argmax(1)),
    "abstains": lambda logits, batch: torch.where(logits.softmax(1).amax(1) < 0.6, -1, logits.argmax(1)),
    "top 2": lambda logits, batch: tuple(logits.softmax(1).topk(2)),
    "with labels": lambda logits, batch: (logits, batch[1] + 0),
    "max": lambda logits, batch: tuple(logits.softmax(1).max(1)),
}


@pytest.mark.parametrize("kind", RESULTS)
def test_what_the_step_returns(tmp_path, model, kind):
    stepping = variant(like=model, predict_step=lambda self, batch, i: RESULTS[kind](self(batch[0]), batch))
    ranking, logits = rank(tmp_path, stepping, loader(*POOL)).ranking, model.eval()(POOL[0]).detach()
    result = RESULTS[kind](logits, POOL)
    classes = result.argmax(1) if kind == "prior" else result if kind in ("threshold", "fallback") else logits.argmax(1)
    assert torch.equal(ranking.prediction, classes)
    assert_matches(ranking, with_classes(model.body, classes))


def test_a_step_that_moves_the_logits_moves_the_validation_logits_too(tmp_path):
    model = variant(predict_step=lambda self, batch, i: self(batch[0]) + torch.tensor([4.0, 0, 0, 0]))
    dufp = rank(tmp_path, model, loader(*POOL), loader(*TRAIN), loader(*VAL))
    faults = int((dufp.ranking.prediction != POOL[1]).sum())
    assert float(dufp.ranking.fault_probability.sum()) == pytest.approx(faults, rel=0.25)


@pytest.mark.parametrize("relabel", [[1, 2, 3, 0], [1, 0, 2, 3]], ids=["all", "two"])
def test_classes_that_the_logits_do_not_explain_and_both_cures(tmp_path, model, relabel):
    def step(self, batch, batch_idx):
        return torch.tensor(relabel)[self(batch[0]).argmax(1)]

    with pytest.raises(DuFPError, match=r"another class.*Return the class scores.*head="):
        rank(tmp_path, variant(like=model, predict_step=step))
    with pytest.warns(DuFPWarning, match="than the module in `head=`"):
        dufp = rank(tmp_path, variant(like=model, predict_step=step), head="head")
    assert_matches(dufp.ranking, expected(model))
    assert verdict(dufp, "logits") == "unverified"


@pytest.mark.parametrize("options", [{"head": "idle", "layer": "body"}, {"layer": "idle"}])
def test_a_named_module_must_run(tmp_path, model, options):
    model.idle = nn.Linear(12, 4)
    with pytest.raises(DuFPError, match="'idle' did not run"):
        rank(tmp_path, model, **options)


PRIOR = torch.tensor([1.5, 0, -1, 0])
LAYOUTS = {
    "beside the logits": lambda raw, p: {"logits": raw, "probabilities": p},
    "records": lambda raw, p: [{"class": int(row.argmax()), "note": "x"} for row in p],
    "records of tensors": lambda raw, p: [{"scores": row} for row in p],
    "pairs": lambda raw, p: [("x", row.argmax().item()) for row in p],
    "lists": lambda raw, p: p.tolist(),
    "frame": lambda raw, p: pytest.importorskip("pandas").DataFrame({"class": p.argmax(1), "sure": p.amax(1)}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_prior_in_any_layout(tmp_path, model, layout):
    def predict_step(self, batch, batch_idx):
        return LAYOUTS[layout](raw := self(batch[0]), (raw + PRIOR).softmax(1))

    dufp = rank(tmp_path, variant(like=model, predict_step=predict_step))
    assert_matches(dufp.ranking, with_classes(model.eval().body, (model(POOL[0]) + PRIOR).argmax(1)))


@pytest.mark.parametrize("numbers", [[1, 2, 3, 4], [70, 2, 31, 0]])
def test_classes_under_the_steps_own_numbers(tmp_path, model, numbers):
    own = variant(like=model, predict_step=lambda self, batch, i: torch.tensor(numbers)[self(batch[0]).argmax(1)])
    with pytest.warns(DuFPWarning, match=f"such as {numbers[0]} for the model's output 0"):
        assert_matches(rank(tmp_path, own).ranking, expected(model))


def test_all_classes_sorted(tmp_path, model):
    ranked = variant(like=model, predict_step=lambda self, batch, i: tuple(self(batch[0]).softmax(1).topk(4)))
    assert_matches(rank(tmp_path, ranked).ranking, expected(model))


@pytest.mark.parametrize("share", [0.0, 0.2])
def test_heads_that_agree_on_the_first_batch(tmp_path, model, share):
    def predict_step(self, batch, batch_idx):
        first, second = self.head(z := self.body(batch[0])), self.other(z.pow(3))
        return (first + share * second if share else first).argmax(1)

    heads, body = variant(like=model, predict_step=predict_step), model.eval().body
    heads.other = copy.deepcopy(model.head)
    features = (lambda x: torch.cat([body(x), body(x).pow(3)], 1)) if share else body
    dufp = rank(tmp_path, heads, loader(POOL[0], batch_size=3))
    assert_matches(dufp.ranking, with_classes(features, torch.cat(dufp.returned)))


def test_an_embedding_from_a_second_call(tmp_path, model):
    twice = variant(like=model, predict_step=lambda self, batch, i: (self.body(batch[0]), self(batch[0])))
    first, second = (rank(tmp_path / str(id(x)), x, ranker=FusedDuFP()).ranking for x in (model, twice))
    np.testing.assert_allclose(first.score, second.score, atol=1e-5)
