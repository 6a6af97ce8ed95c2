import warnings

import numpy as np
import pytest
import torch

from lightning_dufp import DuFP, DuFPCallback, DuFPError, DuFPWarning, FusedDuFP
from lightning_dufp.rankers import DATIS, NNS, DeepGini, Ranker
from lightning_dufp.search import Index
from tests import reference
from tests.toys import POOL, Net, blobs, fit, loader, make_trainer

pytestmark = pytest.mark.filterwarnings("ignore:On the validation data")

BANK, LABELS = blobs(600, 0)
CENTRES = torch.stack([BANK[c == LABELS].mean(0) for c in range(4)])


def sample(count, seed, **options):
    """Features, overconfident logits and labels."""
    features, labels = blobs(count, seed, **options)
    return features, -2 * torch.cdist(features, CENTRES) ** 2, labels


@pytest.mark.parametrize("kind", [DuFP, FusedDuFP, DeepGini, NNS, DATIS])
def test_expected_faults_are_near_the_truth(kind):
    features, logits, labels = sample(3000, 2)
    ranking = kind().fit(BANK, LABELS).calibrate(*sample(3000, 1)).rank(features, logits)
    faults = logits.argmax(1) != labels
    assert ranking.expected_faults() == pytest.approx(int(faults.sum()), rel=0.15)
    assert ranking.expected_faults(0.1) == pytest.approx(int(faults[ranking.top(0.1)].sum()), rel=0.15)
    assert not ranking.drifted


def test_a_probability_does_not_depend_on_the_rest_of_the_pool(tmp_path):
    ranker = DuFP().fit(BANK, LABELS).calibrate(*sample(500, 1))
    features, logits, _ = sample(200, 2)
    whole = ranker.rank(features, logits).fault_probability
    ranker.save(tmp_path / "bank.safetensors")
    few = DuFP.load(tmp_path / "bank.safetensors").rank(features[:3], logits[:3]).fault_probability
    np.testing.assert_allclose(few, whole[:3], atol=1e-6)


@pytest.mark.parametrize("kind", [DuFP, FusedDuFP])
def test_drift_is_flagged_but_other_class_shares_are_not(kind):
    def uneven(count, seed, **options):
        """Class 0 is far tighter than the others, so its share moves every signal."""
        features, labels = blobs(count, seed, **options)
        features = torch.where(labels[:, None] == 0, 0.3 * features + 0.7 * CENTRES[0], features)
        return features, -2 * torch.cdist(features, CENTRES) ** 2, labels

    ranker = kind().fit(*uneven(600, 0)[::2]).calibrate(*uneven(2000, 1))
    features, logits, labels = uneven(4000, 2)
    for rows in ((labels == 0) | (torch.arange(4000) < 400), labels > 0, labels == 2, torch.arange(3)):
        assert not ranker.rank(features[rows], logits[rows]).drifted
    with pytest.warns(DuFPWarning, match="drifted.*unreliable"):
        assert ranker.rank(*uneven(1000, 2, noise=1.8)[:2]).drifted


@pytest.mark.parametrize("kind", [DuFP, FusedDuFP, DeepGini])
def test_repeats_are_no_evidence_of_drift_and_hide_none(kind):
    ranker = kind().fit(BANK, LABELS).calibrate(*sample(2000, 1))
    burst = torch.cat([torch.arange(1000), torch.full((500,), 3)])
    features, logits, _ = sample(1000, 2)
    for rows in (burst, *(start + torch.arange(40).repeat(50) for start in range(0, 200, 40))):
        assert not ranker.rank(features[rows], logits[rows]).drifted
    features, logits, _ = sample(1000, 2, noise=0.5)
    with pytest.warns(DuFPWarning, match="drifted"):
        assert ranker.rank(features[burst], logits[burst]).drifted


def test_repeats_in_the_validation_data_are_no_evidence_of_drift():
    ranker = DeepGini().calibrate(*(part[torch.arange(60).repeat(50)] for part in sample(60, 1)))
    assert not ranker.rank(*sample(3000, 2)[:2]).drifted


def test_inputs_that_repeat_on_both_sides_keep_their_weight():
    _, logits, labels = sample(50, 1)
    usual, doubtful = torch.arange(50).repeat(40), logits.softmax(1).amax(1).argsort()[:10]
    ranker = DeepGini().calibrate(None, logits[usual], labels[usual])
    with pytest.warns(DuFPWarning, match="drifted"):
        assert ranker.rank(None, logits[torch.cat([usual, doubtful.repeat(200)])]).drifted


def test_coarse_logits_are_not_taken_for_drift():
    def coarse(count):
        logits = torch.randn(count, 2).mul(20).round().div(20)
        return None, logits, (logits + torch.randn(count, 2)).argmax(1)

    assert not DeepGini().calibrate(*coarse(300)).rank(*coarse(10_000)[:2]).drifted


def test_drift_is_flagged_with_no_validation_fault():
    with pytest.warns(DuFPWarning, match="need 10 faults"):
        ranker = DuFP().fit(BANK, LABELS).calibrate(*sample(300, 1, noise=0.2))
    with pytest.warns(DuFPWarning, match="drifted"):
        assert ranker.rank(*sample(300, 2)[:2]).drifted


class Backwards(Ranker):
    def measure(self, layers, logits, prediction):
        return {"score": logits.softmax(1).amax(1)}


def softmax_warnings(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        action()
    return [str(entry.message) for entry in caught if "DeepGini" in str(entry.message)]


@pytest.mark.parametrize(("kind", "count"), [(DuFP, 1), (FusedDuFP, 0), (DeepGini, 0)])
def test_one_warning_for_a_ranker_below_softmax(kind, count):
    ranker, (features, logits, labels) = kind().fit(BANK, LABELS), sample(2000, 1)
    said = softmax_warnings(lambda: [ranker.calibrate(features, logits, labels).rank(features, logits) for _ in "12"])
    assert len(said) == count
    for message in said:
        assert f"is {ranker.rank(features, logits).evaluate(labels)['apfd']:.2f} against" in message
        assert "FusedDuFP()" in message
        assert "unequal" not in message


def test_unequal_classes_are_named_where_the_bank_has_them():
    rows = (LABELS > 0) | (torch.arange(600) < 20)
    (message,) = softmax_warnings(lambda: DuFP().fit(BANK[rows], LABELS[rows]).calibrate(*sample(2000, 1)))
    assert "very unequal" in message


@pytest.mark.parametrize("chosen", [True, False])
def test_the_callback_warns_once_and_of_the_chosen_ranker_alone(tmp_path, chosen):
    trainer = make_trainer(
        tmp_path, DuFPCallback(Backwards()) if chosen else DuFPCallback(DeepGini(), compare=[Backwards()])
    )
    said = softmax_warnings(lambda: [trainer.predict(m, loader(POOL[0])) for m in [fit(trainer, Net())] * 2])
    assert len(said) == chosen


def test_too_few_faults_give_no_estimate():
    with pytest.warns(DuFPWarning, match="need 10 faults"):
        ranker = DuFP().fit(BANK, LABELS).calibrate(*sample(12, 1))
    with pytest.raises(DuFPError, match="validation data"):
        ranker.rank(*sample(5, 2)[:2]).expected_faults()


def test_auto_picks_the_best_of_the_grids_from_one_search(monkeypatch):
    features, logits, labels = sample(450, 1)
    searches, search = [], Index.radii
    monkeypatch.setattr(Index, "radii", lambda *args: searches.append(args[-1].shape) or search(*args))
    ranker = DuFP("auto", "auto").fit(BANK, LABELS).calibrate(features, logits, labels)
    assert searches == [(9, 4)]

    predicted, results = logits.argmax(1), {}
    for alpha in (0.1, 0.2, 0.3, 0.5, 1, 1.5, 2, 3):
        found = reference.dufp(BANK, LABELS, features, predicted, alpha)
        parts = [(x - x.min()) / np.ptp(x) for x in (found.ambiguity, found.atypicality)]
        for lam in (0, 0.001, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1):
            results[alpha, lam] = reference.apfd_of((1 - lam) * parts[0] + lam * parts[1], predicted != labels)
    assert results[ranker.alpha_, ranker.lam_] == pytest.approx(max(results.values()), abs=1e-4)
    want = reference.dufp(BANK, LABELS, features, predicted, ranker.alpha_, ranker.lam_)
    np.testing.assert_allclose(ranker.rank(features, logits).score, want.score, atol=1e-4)


def test_auto_keeps_the_defaults_and_says_so():
    ranker = DuFP("auto", "auto").fit(BANK, LABELS)
    with pytest.warns(DuFPWarning, match="no labelled validation data.*alpha=0.3 and lam=0.2"):
        ranker.rank(*sample(5, 2)[:2])
    with pytest.warns(DuFPWarning, match="too few faults.*alpha=0.3 and lam=0.2"):
        ranker.calibrate(*sample(90, 1))
