"""Anyone can write a ranker."""

import copy
import random
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch

from lightning_dufp import DuFP, DuFPCallback, DuFPError
from lightning_dufp.rankers import BankRanker, Ranker, driver
from tests import reference
from tests.rankers import outside
from tests.toys import POOL, TRAIN, VAL, Net, fit, loader, make_trainer

LOGITS = torch.randn(101, 4, generator=torch.Generator().manual_seed(0))


def test_through_a_trainer_and_later_from_the_saved_bank(tmp_path):
    dufp, model = outside.run(tmp_path)
    later = DuFPCallback(outside.FarFromMean(), compare=[outside.Faint(), outside.Centred()], bank=dufp.bank_path)
    make_trainer(tmp_path, later).predict(model, loader(POOL[0]))
    outside.assert_right(later.comparisons[0], model)


@pytest.mark.skipif(sys.platform != "linux", reason="uses the loopback interface's Linux name")
@pytest.mark.parametrize("strategy", ["ddp", pytest.param("ddp_spawn", marks=pytest.mark.slow)])
def test_on_two_processes(python, strategy):
    done = python(outside.__file__, strategy, MASTER_ADDR="127.0.0.1", GLOO_SOCKET_IFNAME="lo", OMP_NUM_THREADS="1")
    assert done.stdout.splitlines().count("right") == 1


def test_a_fit_may_train_and_draw_random_numbers():
    class Trains(outside.Faint):
        def fit(self, features, labels):
            head = torch.nn.Linear(8, 4)
            torch.nn.functional.cross_entropy(head(features), labels).backward()
            self.learnt = (float(head.weight.grad.norm()), np.random.rand(), random.random())
            self.given = (features, labels)

    def states():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    learnt = []
    for seed in (1, 2):
        torch.manual_seed(seed), np.random.seed(seed), random.seed(seed)
        before = states()
        with torch.inference_mode():
            driver.use_bank(ranker := Trains(), bank := DuFP().fit(*TRAIN).bank)
        assert states() == before
        learnt.append(ranker.learnt)
    assert learnt[0] == learnt[1]
    assert driver.needs_bank(ranker)
    assert driver.bank_of(ranker) is bank
    assert not driver.needs_bank(outside.Faint())
    torch.testing.assert_close(ranker.given, TRAIN)


def test_a_fit_never_gets_features_that_have_lost_their_lengths():
    with pytest.raises(DuFPError, match="older release"):
        driver.use_bank(outside.FarFromMean(), replace(DuFP().fit(*TRAIN).bank, norms=None))


@pytest.mark.parametrize(
    ("measured", "scored", "message"),
    [
        (lambda x: x[:, 0], None, "returned Tensor, but must return a dict"),
        (lambda x: {"score": x[:, :1]}, None, r"'score' with the shape \(101, 1\).*shape \(101,\)"),
        (lambda x: {"score": x.sum()}, None, r"'score' with the shape \(\)"),
        (lambda x: {"score": x[:, 0], "mean": x.mean(0)}, None, r"'mean' with the shape \(8,\).*one row for each"),
        (lambda x: {"score": x[:, 0].tolist()}, None, "as list"),
        (lambda x: {"score": x[:, 0], "log_odds": x[:, 1]}, None, "Choose other names"),
        (lambda x: {"doubt": x[:, 0]}, None, 'no "score"'),
        (lambda x: {"score": x[:, 0].log()}, None, "NaN as the score"),
        (lambda x: {"x": x}, lambda evidence: evidence["x"], r"Odd.score returned scores with the shape \(101, 8\)"),
        (lambda x: {"x": x}, lambda evidence: None, "as NoneType"),
    ],
)
def test_wrong_returns_are_named(measured, scored, message):
    class Odd(Ranker):
        def measure(self, layers, logits, prediction):
            return measured(layers[0])

        def score(self, evidence):
            return (scored or super().score)(evidence)

    with pytest.raises(DuFPError, match=message):
        Odd().rank(POOL[0], LOGITS)


def test_numpy_results_low_precision_and_predicted_classes():
    class Plain(Ranker):
        needs_logits = False

        def measure(self, layers, logits, prediction):
            return {"score": layers[0].numpy()[:, 0]}

    assert torch.equal(Plain().rank(POOL[0].bfloat16(), POOL[1]).score, POOL[0].bfloat16()[:, 0].double())


class Vandal(Ranker):
    def measure(self, layers, logits, prediction):
        score = layers[0].norm(dim=1)
        for values in (layers[0], logits, prediction):
            values.zero_()
        return {"score": score}

    def score(self, evidence):
        evidence["prediction"].zero_()
        return evidence["score"]

    def tune(self, validation):
        if validation is not None:
            validation.layers[0].zero_()


@pytest.mark.filterwarnings("ignore::lightning_dufp.DuFPWarning")
def test_a_ranker_that_edits_its_arguments_harms_nothing(tmp_path):
    model, runs = fit(make_trainer(tmp_path, DuFPCallback()), Net()), []
    for first in (outside.Faint(), Vandal()):
        dufp = DuFPCallback(first, compare=[DuFP()], keep_features=True)
        trainer = make_trainer(tmp_path / type(first).__name__, dufp)
        torch.manual_seed(0)
        trainer.predict(fit(trainer, copy.deepcopy(model)), loader(POOL[0]))
        other = dufp.comparisons[0]["DuFP"]
        runs.append([other.score, other.fault_probability, dufp.ranking.prediction, dufp.ranking.features])
    torch.testing.assert_close(*runs)
    features, logits = POOL[0].clone(), LOGITS.double()
    Vandal().rank(features, logits)
    torch.testing.assert_close([features, logits], [POOL[0], LOGITS.double()])


def test_our_own_rankers_get_no_copies(monkeypatch):
    monkeypatch.setattr("lightning_dufp.rankers.outside.copied", None)
    assert len(DuFP().fit(*TRAIN).rank(*POOL).score) == 101


@pytest.mark.parametrize("kind", [outside.FarFromMean, outside.Centred])
def test_an_own_fit_gets_tensors_whatever_it_is_given(kind):
    (features, labels), wanted = TRAIN, kind().fit(*TRAIN).rank(POOL[0], LOGITS).score
    for ranker in (
        kind().fit(features.double().numpy(), labels.numpy().astype("uint8")),
        kind().fit([features, features.tanh()], labels.tolist()),
        kind().fit(labels=torch.eye(4)[labels], features=features.numpy()),
    ):
        torch.testing.assert_close(ranker.rank(POOL[0].double().numpy(), LOGITS.numpy()).score, wanted)
    with pytest.raises(DuFPError, match="`labels` has 5 rows"):
        kind().fit(features, labels[:5])


def test_an_own_fit_with_earlier_layers_gets_a_list():
    class Deep(outside.FarFromMean):
        uses_earlier_layers = True

        def fit(self, x, y, scale=1):
            self.depth = len(x) * scale
            super().fit(x[0], y)

    assert Deep().fit(TRAIN[0].numpy(), y=TRAIN[1], scale=3).depth == 3


def test_subclasses_of_the_first_release():
    class Doubt(Ranker):
        _needs_features = False

        def _measure(self, layers, logits, prediction):
            return {"score": -logits.amax(1)}

    class Reversed(DuFP):
        def _measure(self, layers, logits, prediction):
            return super()._measure(layers, logits, prediction) | {"sign": -torch.ones(len(prediction))}

        def _score(self, evidence):
            return super()._score(evidence) * evidence["sign"]

    assert torch.equal(Doubt().rank(None, LOGITS).score, -LOGITS.amax(1).double())
    want = reference.dufp(*TRAIN, *POOL).score
    np.testing.assert_allclose(Reversed().fit(*TRAIN).rank(*POOL).score, -want, atol=1e-4)


class Scaled(BankRanker):
    def __init__(self, k=2, combine=torch.mean, unsaved=0):  # It does not call BankRanker's.
        self.k, self.combine = k, combine

    def fit(self, features, labels):
        self.scale = features.norm(dim=1).mean()
        return super().fit(features, labels)

    def measure(self, layers, logits, prediction):
        return {"score": self.scale * self.combine(self.nearest(layers[0], self.k).distances, 1)}


def test_a_bank_ranker_is_saved_and_loaded(tmp_path):
    ranker = Scaled(k=5).fit(*TRAIN).calibrate(VAL[0], torch.randn(131, 4), VAL[1])
    ranker.save(tmp_path / "bank.safetensors")
    first, second = (r.rank(POOL[0], LOGITS) for r in (ranker, Scaled.load(tmp_path / "bank.safetensors")))
    torch.testing.assert_close(second.score, first.score, atol=1e-5, rtol=0)
    torch.testing.assert_close(second.fault_probability, first.fault_probability, atol=1e-4, rtol=0)


def test_nearest_rows_of_chosen_classes():
    labels = (TRAIN[1] * 2).index_fill(0, torch.tensor([7]), 9)
    ranker = Scaled().fit(TRAIN[0], labels)
    apart = np.linalg.norm(reference.normalise(POOL[0])[:, None] - reference.normalise(TRAIN[0]), axis=2)
    found = ranker.nearest(POOL[0], 2, torch.tensor([[4, 9]]).expand(101, 2))
    np.testing.assert_allclose(found.distances[:, 0], np.sort(apart[:, labels == 4])[:, :2], atol=1e-4)
    assert ranker.bank.positions[found.rows[:, 1, 0]].tolist() == [7] * 101
    assert found.distances[:, 1, 1].isinf().all()
    torch.testing.assert_close(ranker.nearest(POOL[0], 2, 4).distances, found.distances[:, 0])
    for arguments, message in (
        ((POOL[0], 2, 1), r"classes \[1\]"),
        ((POOL[0], 0), "positive"),
        ((LOGITS, 1), "widths"),
    ):
        with pytest.raises(DuFPError, match=message):
            ranker.nearest(*arguments)
