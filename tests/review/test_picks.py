import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.review import interval, picks, speed
from lightning_dufp import DuFPError, Review
from lightning_dufp.ranking.sketch import sketch_rows
from lightning_dufp.review.logistic import fit_logistic
from tests.review.pools import label, pool


def shifted(size, clusters=20):
    """A fifth of the clusters are all faults, which the scores hardly show."""
    generator = torch.Generator().manual_seed(0)
    cluster = torch.randint(clusters, (size,), generator=generator)
    features = (
        3 + torch.randn(clusters, 300, generator=generator)[cluster] + torch.randn(size, 300, generator=generator)
    )
    ranking, _ = pool(size, prediction=cluster % 4, rival=(cluster + 1) % 4)
    return ranking, features, (cluster + (cluster < clusters // 5)) % 4


def gain(review, truth):
    wrong = truth != review.ranking.prediction
    return picks.apfd(picks.reviewed_order(review, truth), wrong) - picks.apfd(review.ranking.order, wrong)


def test_with_no_labels_the_order_is_the_rankings():
    ranking, features, _ = shifted(300)
    review = Review(ranking, features)
    assert review.next(1.0).equal(ranking.order)
    assert review.next(0.1).equal(ranking.top(0.1))


@pytest.mark.parametrize("size", [1000, 12_000])
def test_picks_find_clusters_of_faults_from_the_sketch_as_from_features(size):
    ranking, features, truth = shifted(size)
    assert gain(Review(ranking, features), truth) > 30
    assert gain(Review(replace(ranking, sketch=sketch_rows([features]))), truth) > 30


def test_with_no_features_the_picks_learn_which_class_fails():
    ranking, _ = pool(2000)
    assert gain(Review(ranking), ranking.prediction.clamp_min(1)) > 25


def test_features_that_say_nothing_cost_little():
    ranking, truth = pool(4000, 0.15)
    assert gain(Review(ranking, torch.randn(4000, 16)), truth) > -0.5


def test_the_models_doubt_is_not_counted_twice():
    ranking, truth = pool(4000, 0.15, confidence=torch.rand(4000).double())
    fused, other = (gain(Review(replace(ranking, ranker=name)), truth) for name in ("FusedDuFP", "DuFP"))
    assert fused > max(other, -0.5)


def test_the_order_depends_on_the_labels_alone():
    ranking, features, truth = shifted(500)
    first, second = Review(ranking, features), Review(ranking, features)
    done = torch.cat([label(first, first.next(10), truth) for _ in range(3)])
    label(second, done.flip(0), truth)
    rest = first.next(1.0)
    assert rest.equal(second.next(10_000))
    assert rest[:7].equal(second.next(7))
    assert sorted([*done.tolist(), *rest.tolist()]) == list(range(500))


@pytest.mark.filterwarnings("error")
def test_unscored_inputs_stay_first_and_unranked_ones_stay_out():
    ranking, features, truth = shifted(200)
    ranking.score[:3], ranking.score[3], ranking.prediction[:4], features[:4] = torch.inf, torch.nan, -1, torch.nan
    for given in (features.bfloat16(), torch.zeros(200, 1), None):
        review = Review(ranking, given)
        for position in (0, 50):
            label(review, [position], truth)
            assert review.next(2).tolist() == [1, 2]
        assert 3 not in review.next(1.0)
        label(review, review.sample(30, seed=0), truth)
        assert review.estimate().inputs == 199


def test_no_matrix_spans_the_pool_and_the_labels():
    ranking, truth = pool(50_000)
    review = Review(ranking, torch.randn(50_000, 8))
    label(review, review.next(2000), truth)
    tracemalloc.start()
    review.next(50)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50_000 * 2000 * 4 / 10


def test_left_out_odds_match_refitting():
    generator = np.random.default_rng(0)
    columns, prior, firmness = generator.normal(size=(60, 3)), np.zeros(3), np.ones(3)
    truth = columns[:, 0] + generator.normal(size=60) > 0
    others = ~np.eye(60, dtype=bool)
    refitted = [
        row @ fit_logistic(columns[k], truth[k], prior, firmness)[0] for row, k in zip(columns, others, strict=True)
    ]
    np.testing.assert_allclose(fit_logistic(columns, truth, prior, firmness)[1], refitted, atol=0.05)


def test_progress_counts_what_was_found():
    review = Review(pool(prediction=torch.zeros(400, dtype=torch.int64))[0])
    review.add([9, 4, 7, 2], [1, 0, 2, 2])
    review.add([5], [0], source="draw")
    progress = review.progress()
    assert (progress.labelled, progress.faults, progress.recent_hit_rate) == (5, 3, 0.75)
    assert (progress.found, progress.confused) == ([1, 1, 2, 3, 3], [(2, 0, 2), (1, 0, 1)])


def test_the_dataset_puts_each_label_where_training_looks_for_it():
    inputs, review = torch.randn(400, 2), Review(pool()[0])
    review.add([7, 3], [1, 2])
    for items in (
        inputs,
        TensorDataset(inputs),
        TensorDataset(inputs, torch.full((400,), -1)),
        [(x, 0) for x in inputs],
    ):
        rows, labels = next(iter(DataLoader(review.dataset(items), 2)))
        assert rows.equal(inputs[[3, 7]])
        assert labels.tolist() == [2, 1]
    assert review.dataset([{"text": "a", "label": -1}] * 400)[0] == {"text": "a", "label": 2}
    for wrong, named in ((inputs[1:], "399 rows"), (DataLoader(inputs), "data set itself")):
        with pytest.raises(DuFPError, match=named):
            review.dataset(wrong)


def test_the_benchmarks_run(capsys):
    speed.main(["--sizes", "2500"])
    assert "| 2,500 |" in capsys.readouterr().out
    *coverages, ratio = interval.measure(*pool(1000), reviews=8)
    assert min(coverages) >= 50
    assert ratio > 1.2
