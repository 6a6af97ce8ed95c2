from dataclasses import replace

import pytest
import torch

from lightning_dufp import DuFPCallback, DuFPError, DuFPWarning, Review
from tests.review.pools import label, opened, pool, retrained
from tests.toys import POOL, VAL, Net, fit, loader, make_trainer

pytestmark = pytest.mark.filterwarnings("error::lightning_dufp.DuFPWarning")


def labelled(folder, **fields):
    ranking, truth = pool(**fields)
    review = opened(folder, ranking)
    label(review, review.sample(40, seed=0), truth)
    return ranking, review.labels


def opened_apart(folder, ranking):
    with pytest.warns(DuFPWarning, match="40 labels for pool"):
        review = opened(folder, ranking)
    assert review.history() == []
    return review


def test_labels_follow_the_pool_through_real_runs(tmp_path, recwarn):
    def run(seed, *pools):
        callback = DuFPCallback(dirpath=tmp_path / "run")
        trainer = make_trainer(tmp_path, callback)
        trainer.predict(fit(trainer, Net(seed=seed)), [loader(inputs) for inputs in pools])
        return callback

    callback = run(0, POOL[0], VAL[0])
    first, second = (Review.open(tmp_path / "run", number) for number in (0, 1))
    picks = label(first, first.next(10), POOL[1])
    label(second, second.next(7), VAL[1])
    in_memory = Review(callback.ranking)
    label(in_memory, picks, POOL[1])
    assert first.next(1.0).equal(in_memory.next(1.0))
    run(1, VAL[0], POOL[0])
    assert Review.open(tmp_path / "run").labels.equal(second.labels)
    assert Review.open(tmp_path / "run", 1).labels.equal(first.labels)
    run(1, POOL[0].flip(0))
    assert Review.open(tmp_path / "run").history() == []
    assert "10 labels for pool" in str(recwarn[-1].message)


def test_another_pool_leaves_the_labels_stored(tmp_path):
    ranking, labels = labelled(tmp_path, pool_id="a")
    opened_apart(tmp_path, replace(ranking, pool_id="b")).add(0, 0)
    with pytest.warns(DuFPWarning, match="for pool 'b'"):
        assert opened(tmp_path, ranking).labels.equal(labels)


def test_a_ranking_with_no_hash_is_known_by_its_order(tmp_path):
    ranking, labels = labelled(tmp_path)
    opened_apart(tmp_path, retrained(ranking))
    hashed = opened(tmp_path, replace(ranking, pool_id="a"))
    assert hashed.labels.equal(labels)
    hashed.add(0, 0)
    assert opened(tmp_path, retrained(ranking, pool_id="a")).labels.equal(hashed.labels)


def test_carrying_over_to_another_hash_keeps_labels_and_draws(tmp_path):
    ranking, labels = labelled(tmp_path, pool_id="a")
    before = Review.open(tmp_path).estimate()
    review = opened_apart(tmp_path, replace(ranking, pool_id="b"))
    assert [review.carry_over(), review.carry_over()] == [40, 0]
    assert Review.open(tmp_path).labels.equal(labels)
    assert review.estimate() == before


def test_carrying_over_refuses_other_inputs(tmp_path):
    labelled(tmp_path, pool_id="a")
    with pytest.raises(DuFPError, match="pool of 400 inputs"):
        opened_apart(tmp_path, pool(401)[0]).carry_over(force=True)
    review = opened_apart(tmp_path, pool(seed=1)[0])
    with pytest.raises(DuFPError, match="little more than chance"):
        review.carry_over()
    assert review.carry_over(force=True) == 40


@pytest.mark.parametrize("size", [652, 5000])
@pytest.mark.parametrize("errors", [0, 0.2])
def test_carrying_over_refuses_a_shifted_pool_that_is_sorted_by_class(tmp_path, size, errors):
    ranking, _ = pool(size)
    slips = torch.rand(size, generator=torch.Generator().manual_seed(0)) < errors
    ranking = replace(ranking, prediction=(torch.arange(size) * 4 // size + slips) % 4, pool_id="a")
    opened(tmp_path / "old", ranking).add([3], [1])
    moved = ranking.prediction.roll(10)
    with pytest.raises(DuFPError, match=r"moved by|more than chance"):
        opened(tmp_path / "new", replace(ranking, prediction=moved, pool_id="b")).carry_over(tmp_path / "old")
    if errors:
        anew = (ranking.prediction + (slips.roll(1) & slips.roll(2))) % 4
        assert (
            opened(tmp_path / "new", replace(ranking, prediction=anew, pool_id="c")).carry_over(tmp_path / "old") == 1
        )
    assert opened(tmp_path / "same", replace(ranking, pool_id="d")).carry_over(tmp_path / "old") == 1


def test_two_models_may_differ_for_a_stretch_of_the_pool(tmp_path):
    ranking, _ = pool(pool_id="a")
    ranking.prediction[:150] = 0
    opened(tmp_path / "old", ranking).add([3], [1])
    ranking.prediction[50:90] = 1
    assert opened(tmp_path / "new", replace(ranking, pool_id="b")).carry_over(tmp_path / "old") == 1


def test_carrying_over_refuses_a_pool_whose_end_is_shifted(tmp_path):
    ranking, _ = labelled(tmp_path, pool_id="a")
    rows = [*range(300), *range(301, 400), 300]
    with pytest.raises(DuFPError, match="moved by 1 position"):
        opened_apart(tmp_path, replace(ranking, prediction=ranking.prediction[rows], pool_id="b")).carry_over()


def test_carrying_over_by_id_follows_a_new_order(tmp_path):
    ids = [f"{number}.png" for number in range(400)]
    _, labels = labelled(tmp_path, ids=ids)
    review = opened_apart(tmp_path, pool(300, ids=ids[:300][::-1])[0])
    review.carry_over()
    assert review.labels.equal(labels[:300].flip(0))
    assert review.progress().estimate is None


def test_the_next_version_is_told_where_the_labels_are(tmp_path):
    ranking, labels = labelled(tmp_path / "version_0/dufp", pool_id="a")
    with pytest.warns(DuFPWarning, match="version_0.dufp has labels"):
        review = opened(tmp_path / "version_1/dufp", retrained(ranking))
    newer = int(labels.argmax())
    review.add(newer, 0)
    assert review.carry_over(tmp_path / "version_0") == 39
    assert review.labels[newer] == 0
