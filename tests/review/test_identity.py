from dataclasses import replace

import pytest
import torch

from lightning_dufp import DuFPCallback, DuFPError, DuFPWarning, Review
from tests.review.pools import NAMES, label, opened, pool, retrained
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


def test_classes_are_followed_by_name(tmp_path):
    ranking, labels = labelled(tmp_path, pool_id="a", class_names=NAMES)
    turned = opened(tmp_path, replace(ranking, class_names=NAMES[::-1])).labels
    assert turned.equal(torch.where(labels < 0, -1, 3 - labels))
    assert opened(tmp_path, replace(ranking, class_names=["Cat", *NAMES[1:]])).labels.equal(labels)
    with pytest.warns(DuFPWarning, match="classes that this ranking does not have"):
        fewer = opened(tmp_path, replace(ranking, class_names=[*NAMES[1:], "yak"]))
    assert fewer.labels.equal((labels - 1).clamp_min(-1))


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
