from dataclasses import replace

import numpy as np
import pytest
import torch

from lightning_dufp import DuFPError, DuFPWarning, Review
from lightning_dufp.review.sampling import chances, draw_rows
from tests.review.pools import faults, label, opened, pool, retrained

pytestmark = pytest.mark.filterwarnings("error::lightning_dufp.DuFPWarning")


def one_draw(review, truth, seed):
    label(review, review.sample(100, seed), truth)


def picks_and_draws(review, truth, seed):
    for _ in range(3):
        label(review, review.sample(30, seed), truth)
        label(review, review.next(60), truth)


def picks_before_the_draw_is_labelled(review, truth, seed):
    review.sample(100, seed + 1000)  # This one is abandoned.
    draw = review.sample(100, seed)
    label(review, review.next(150), truth)
    label(review, draw, truth)


@pytest.mark.parametrize(
    ("labelling", "rate", "sign"),
    [(one_draw, 0.02, 1), (one_draw, 0.2, -1), (picks_and_draws, 0.25, 1), (picks_before_the_draw_is_labelled, 0.2, 1)],
)
def test_the_estimate_is_unbiased_and_its_interval_covers(labelling, rate, sign):
    ranking, truth = pool(1000, rate)
    ranking, results = replace(ranking, score=sign * ranking.score), []
    for seed in range(120):
        labelling(review := Review(ranking), truth, seed)
        results.append(review.progress().estimate)
    total, points = faults(ranking, truth), np.array([estimate.faults for estimate in results])
    assert np.mean([estimate.low <= total <= estimate.high for estimate in results]) >= 0.9
    assert abs(points.mean() - total) < 3.5 * points.std() / np.sqrt(len(points))
    assert np.median([estimate.high - estimate.low for estimate in results]) < 6.5 * points.std()


@pytest.mark.parametrize("count", [1, 4, 9, 10])
def test_rows_are_drawn_with_their_stated_chances(count):
    chance, generator = chances(np.linspace(3, 1, 10), count), np.random.default_rng(0)
    draws = np.array([draw_rows(chance, count, generator) for _ in range(3000)])
    assert all(len(set(draw)) == count for draw in draws)
    np.testing.assert_allclose(np.bincount(draws.ravel()) / 3000, chance, atol=0.03)
    np.testing.assert_allclose(np.bincount(draws[:, 0]) / 3000, chance / count, atol=0.03)


@pytest.mark.parametrize("wrong", [0, 1])
def test_a_sample_of_one_kind_is_not_taken_for_certainty(wrong):
    ranking, _ = pool(5000)
    review, truth = Review(ranking), (ranking.prediction + wrong) % 4
    label(review, review.sample(200, seed=0), truth)
    estimate = review.estimate()
    assert estimate.low <= wrong * 5000 <= estimate.high
    assert 5000 * 3 / 200 < estimate.high - estimate.low < 5000 * 7 / 200  # Near the rule of three.
    label(review, review.next(1.0), truth)
    assert review.estimate().low == review.estimate().high == wrong * 5000


def test_picks_and_unlabelled_draws_give_no_estimate():
    ranking, truth = pool()
    review = Review(ranking)
    label(review, review.next(50), truth)
    with pytest.raises(DuFPError, match="picks are not random"):
        review.estimate()
    review.sample(100, seed=0)
    label(review, review.next(100), truth)
    with pytest.raises(DuFPError, match="no label yet"):
        review.estimate()


@pytest.mark.parametrize("skipped", [True, False])
def test_skipping_by_the_answer_cannot_mislead(skipped):
    ranking, truth = pool(5000, 0.25)
    review = Review(ranking)
    draw = review.sample(400, seed=0)
    label(review, draw[(truth != ranking.prediction)[draw] != skipped], truth)
    estimate = review.progress().estimate
    assert estimate is None or estimate.low <= faults(ranking, truth) <= estimate.high
    assert "no label yet" in review.progress().note


def test_a_draw_goes_on_in_another_process_and_under_another_model(tmp_path):
    ranking, truth = pool(3000, pool_id="a")
    first = opened(tmp_path, ranking)
    draw = first.sample(300, seed=0)
    assert first.sample(300, seed=0).equal(draw)
    label(first, draw[:100], truth)
    with pytest.warns(DuFPWarning, match="no label yet: 200"):
        early = first.estimate()
    second = opened(tmp_path, retrained(ranking))
    assert second.pending.equal(draw[100:])
    label(second, second.pending, truth)
    assert {entry.source for entry in second.history()} == {"draw"}
    assert first.estimate().high - first.estimate().low < 0.7 * (early.high - early.low)
    assert len(first.dataset(truth, draws=False)) == 0
    with pytest.warns(DuFPWarning, match="another model"):
        later = second.estimate()
    assert later.low <= faults(second.ranking, truth) <= later.high

    first.dataset(truth)
    with pytest.raises(DuFPError, match="may have learnt them"):
        second.estimate()
    assert first.estimate().draws == 300


def test_no_global_random_state_is_used():
    ranking, truth = pool()
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    review = Review(ranking)
    label(review, review.sample(30), truth)
    review.next(5)
    assert torch.get_rng_state().equal(before[0])
    assert (np.random.get_state()[1] == before[1]).all()


def test_a_stray_label_far_down_a_draw_is_only_a_known_one():
    ranking, truth = pool(3000)
    review = Review(ranking)
    draw = review.sample(300, seed=0)
    label(review, draw[:100], truth)
    before = review.progress().estimate
    review.add(draw[-1], truth[draw[-1]], source="sheet")
    assert review.progress().estimate.high == before.high


def test_a_draw_or_two_give_only_the_certain_bounds():
    ranking, truth = pool()
    label(review := Review(ranking), drawn := review.sample(2, 0), truth)
    found = int((ranking.prediction != truth)[drawn].sum())
    assert (review.estimate().low, review.estimate().high) == (found, found + 398)


def test_withdrawn_picks_are_not_taken_for_right():
    ranking, truth = pool(1000)
    points = []
    for seed in range(20):
        picks = label(review := Review(ranking), ranking.top(100), truth)
        label(review, review.sample(100, seed), truth)
        review.withdraw(picks)
        points.append(review.progress().estimate.faults)
    assert (ranking.prediction != truth)[picks].sum() > 60
    assert np.mean(points) == pytest.approx(faults(ranking, truth), abs=25)
