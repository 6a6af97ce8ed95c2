"""Positions are the data set's."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import DataLoader, DistributedSampler, Subset, SubsetRandomSampler, TensorDataset

from lightning_dufp import DuFPCallback, DuFPError, DuFPWarning, Ranking
from lightning_dufp.trainer.pool import scorer
from tests.toys import POOL, TRAIN, VAL, Net, Records, Stream, assert_matches, expected, loader, make_trainer

DATASET = TensorDataset(*POOL)
NAMES = [f"img_{row}.png" for row in range(101)]


def rank(folder, model, pool, trainer_options=None, **options):
    dufp = DuFPCallback(reference=loader(*TRAIN), **options)
    make_trainer(folder, dufp, **trainer_options or {}).predict(model, pool, return_predictions=False)
    return dufp


@pytest.mark.parametrize(
    "pool",
    [
        DataLoader(DATASET, 16, shuffle=True, drop_last=True),
        DataLoader(DATASET, 7, shuffle=True, num_workers=2),
        DataLoader(DATASET, sampler=DistributedSampler(DATASET, 1, 0), batch_size=1),
        DataLoader(DATASET, 16, sampler=[*range(100, -1, -1), 5, 5]),
        DataLoader(Stream(*POOL), 16),
        DataLoader(list(loader(*POOL)), batch_size=None),
        iter(list(loader(*POOL))),
    ],
    ids=["shuffled", "workers", "one at a time", "repeats", "stream", "ready batches", "iterator"],
)
def test_pools(tmp_path, model, pool, monkeypatch):
    monkeypatch.setattr(scorer, "chunk_rows", lambda width, classes: 30)
    assert_matches(rank(tmp_path, model, pool).ranking, expected(model))


def test_custom_batch_sampler(tmp_path, model):
    class Uneven:
        def __init__(self, sampler=None, batch_size=1, drop_last=False):  # Older Lightning rebuilds it with these.
            self.batch_size, self.drop_last = batch_size, drop_last

        def __iter__(self):
            return iter(part.tolist() for part in torch.randperm(101).split([3, 50, 1, 47]))

        def __len__(self):
            return 4

    assert_matches(rank(tmp_path, model, DataLoader(DATASET, batch_sampler=Uneven())).ranking, expected(model))


def test_a_part_of_the_data_set_keeps_its_positions(tmp_path, model):
    rows = list(range(4, 90, 3))
    ranking = rank(tmp_path, model, DataLoader(DATASET, 8, sampler=SubsetRandomSampler(rows)), ids=NAMES).ranking
    assert sorted(ranking.order.tolist()) == rows
    np.testing.assert_allclose(ranking.score[rows], expected(model, pool=POOL[0][rows]).score, atol=1e-4)
    assert ranking.ids[7] == NAMES[7]
    assert ranking.evaluate(POOL[1])["labelled"] == len(rows)


def test_limit_predict_batches(tmp_path, model):
    ranking = rank(tmp_path, model, loader(*POOL), {"limit_predict_batches": 2}).ranking
    assert_matches(ranking, expected(model, pool=POOL[0][:32]))
    assert rank(tmp_path, model, loader(*POOL), {"limit_predict_batches": 0}).ranking is None


def test_subset_gives_the_parents_index(tmp_path, model):
    rank(tmp_path, model, DataLoader(Subset(Subset(DATASET, range(1, 101)), range(99, 0, -2)), 8, shuffle=True))
    table = pd.read_csv(tmp_path / "dufp/ranking.csv").sort_values("index")
    assert table["parent_index"].tolist() == list(range(100, 1, -2))
    np.testing.assert_allclose(table["score"], expected(model, pool=POOL[0][2::2].flip(0)).score, atol=1e-4)


@pytest.mark.parametrize(
    ("pool", "ids", "want"),
    [
        (DataLoader(DATASET, 16, shuffle=True), NAMES, NAMES),
        (loader(POOL[0], torch.arange(101) + 500, shuffle=True), 1, list(range(500, 601))),
        (DataLoader(Stream(POOL[0], NAMES), 16), lambda batch: batch[1], NAMES),
        (DataLoader(Stream(POOL[0]), 16), np.array(NAMES), NAMES),
    ],
)
def test_ids(tmp_path, model, pool, ids, want):
    assert rank(tmp_path, model, pool, ids=ids).ranking.ids == want
    assert_matches(saved := Ranking.load(tmp_path / "dufp/ranking.csv"), expected(model))
    assert saved.ids == want


@pytest.mark.parametrize(("key", "ids"), [("id", None), ("file", "file")])
def test_ids_by_key(tmp_path, model, key, ids):
    by_key = type("ByKey", (Net,), {"predict_step": lambda self, batch, i: self(batch.pop("x"))})()
    by_key.load_state_dict(model.state_dict())
    pool = DataLoader(Records(x=POOL[0], **{key: NAMES}), 16, shuffle=True)
    assert rank(tmp_path, by_key, pool, ids=ids).ranking.ids == NAMES


def test_a_stream_that_workers_repeat_is_ranked_once_by_id(tmp_path, model):
    with pytest.warns(DuFPWarning, match="101 rows of the stream repeat"):
        dufp = rank(tmp_path, model, DataLoader(Stream(POOL[0], NAMES), 16, num_workers=2), ids=1)
    assert_matches(dufp.ranking, expected(model))


@pytest.mark.parametrize(
    ("pool", "options", "message"),
    [
        (loader(*POOL), {"ids": NAMES[:5]}, "5 entries, but the pool has 101"),
        (loader(*POOL), {"ids": "file"}, "Check the key"),
        (loader(*POOL), {"class_names": ["a", "b"]}, "2 names"),
        ([loader(*POOL)] * 2, {"ids": NAMES}, "one sequence for each"),
        (DataLoader(list(loader(*POOL)), batch_size=None, shuffle=True), {}, "no positions"),
        (loader(*POOL, num_workers=2, in_order=False), {}, "in_order"),
    ],
)
def test_refusals(tmp_path, model, pool, options, message):
    with pytest.raises(DuFPError, match=message):
        rank(tmp_path, model, pool, **options)


def test_several_loaders_and_repeated_predicts(tmp_path, model):
    trainer = make_trainer(tmp_path, dufp := DuFPCallback(reference=loader(*TRAIN)))
    trainer.predict(model, [loader(*POOL, shuffle=True), loader(VAL[0])])
    for ranking, name, pool in zip(dufp.rankings, ("ranking", "ranking_1"), (POOL, VAL), strict=True):
        assert_matches(ranking, expected(model, pool=pool[0]))
        assert torch.equal(Ranking.load(tmp_path / f"dufp/{name}.csv").score, ranking.score)
    trainer.predict(model, loader(VAL[0]))
    assert len(dufp.rankings) == 1
    assert_matches(dufp.ranking, expected(model, pool=VAL[0]))


def test_a_later_loader_has_positions_too(tmp_path, model):
    trainer = make_trainer(tmp_path, dufp := DuFPCallback(reference=loader(*TRAIN)))
    trainer.predict(model, [loader(VAL[0]), DataLoader(Subset(DATASET, range(40, 101)), 16, shuffle=True)])
    assert_matches(dufp.rankings[1], expected(model, pool=POOL[0][40:]))
    assert dufp.rankings[1].parent_index.tolist() == list(range(40, 101))


@pytest.mark.parametrize("size", [0, 1])
def test_a_tiny_pool_replaces_the_last_ranking(tmp_path, model, size):
    trainer = make_trainer(tmp_path, dufp := DuFPCallback(reference=loader(*TRAIN)))
    trainer.predict(model, loader(*POOL))
    trainer.predict(model, loader(POOL[0][:size]))
    assert len(dufp.ranking) == len(Ranking.load(tmp_path / "dufp/ranking.csv")) == size


def test_nan_rows_and_missing_classes_go_first_with_one_warning(tmp_path, model):
    bank = TRAIN[0][TRAIN[1] != 3], TRAIN[1][TRAIN[1] != 3]
    trainer = make_trainer(tmp_path, dufp := DuFPCallback(reference=loader(*bank)))
    with pytest.warns(DuFPWarning) as caught:
        trainer.predict(model, loader(POOL[0].index_fill(0, torch.tensor([0, 50]), torch.nan)))
    assert sum(warning.category is DuFPWarning for warning in caught) == 1
    bad = expected(model).prediction == 3
    bad[[0, 50]] = True
    assert dufp.ranking.top(int(bad.sum())).tolist() == np.flatnonzero(bad).tolist()
    np.testing.assert_allclose(dufp.ranking.score[~bad], expected(model, bank, POOL[0][~bad]).score, atol=1e-4)


def test_kept_features_give_varied_picks(tmp_path, model):
    ranking = rank(tmp_path, model, loader(POOL[0].repeat(3, 1), shuffle=True), keep_features=True).ranking
    assert len(set((ranking.top(12) % 101).tolist())) == 4
    assert len(set((ranking.top_varied(12) % 101).tolist())) == 12
    np.testing.assert_array_equal(np.load(tmp_path / "dufp/features.npy"), ranking.features)
    with pytest.warns(DuFPWarning, match="features.npy is older"):
        rank(tmp_path, model, loader(*POOL))


def test_a_pool_that_streams_in_many_chunks(tmp_path, model, monkeypatch):
    monkeypatch.setattr("lightning_dufp.trainer.pool.scorer.chunk_rows", lambda *_: 10)
    dufp = rank(tmp_path, model, loader(*POOL, batch_size=7, shuffle=True), keep_features=True)
    assert_matches(dufp.ranking, expected(model))
    assert dufp.ranking.features.norm(dim=1).tolist() == pytest.approx([1] * 101, abs=1e-2)
    assert dufp.comparisons[0]["DeepGini"].prediction.tolist() == expected(model).prediction.tolist()
