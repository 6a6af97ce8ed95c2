"""Stored labels keep their meaning when the model's classes change, or the review says that it cannot tell."""

from dataclasses import replace

import pytest
import torch

from lightning_dufp import DuFPError, DuFPWarning, Review, write_report
from tests.review.pools import NAMES, opened, pool, retrained

pytestmark = pytest.mark.filterwarnings("error::lightning_dufp.DuFPWarning")

RANKING, TRUTH = pool(pool_id="a", class_names=NAMES)
SAME, TURNED = [0, 1, 2, 3], [3, 2, 1, 0]


def model(names, places, **fields):
    """A retrained model, whose class ``places[i]`` is the first one's class i."""
    ranking, places = retrained(RANKING), torch.tensor(places)
    changed = {"prediction": places[ranking.prediction], "rival": places[ranking.rival], "class_names": names}
    return replace(ranking, classes=int(places.max()) + 1, **changed | fields)


@pytest.fixture
def folder(tmp_path):
    opened(tmp_path / "run", RANKING).add(range(400), TRUTH)
    return tmp_path / "run"


@pytest.mark.parametrize(
    ("names", "places"),
    [
        (NAMES[::-1], TURNED),
        (["Owl", "FOX ", "Dog", "Cat"], TURNED),
        ([f"animal_{name}" for name in NAMES[::-1]], TURNED),
        ([f"a {name} (wild)" for name in NAMES[::-1]], TURNED),
        (["ant", *NAMES], [1, 2, 3, 4]),
        (["Katze", "Hund", "Fuchs", "Eule"], SAME),
        (["dog", "cat", "vixen", "owl"], [1, 0, 2, 3]),
        (None, SAME),
    ],
)
def test_labels_follow_their_classes(folder, tmp_path, names, places):
    wanted = torch.tensor(places)[TRUTH]
    assert opened(folder, model(names, places)).labels.equal(wanted)
    (other := opened(tmp_path / "other", model(names, places, pool_id="b"))).carry_over(folder)
    assert other.labels.equal(wanted)


def test_names_that_only_count_from_another_number(tmp_path):
    opened(tmp_path, replace(RANKING, class_names=list("0123"))).add(range(400), TRUTH)
    assert opened(tmp_path, model(list("1234"), SAME)).labels.equal(TRUTH)


def test_new_names_in_a_new_order_wait_for_the_users_word(folder, tmp_path):
    ranking = model(["Eule", "Hund", "Fuchs", "Katze"], [3, 1, 2, 0])
    renames, wanted = {"cat": "Katze", "owl": 0}, torch.tensor([3, 1, 2, 0])[TRUTH]
    other = opened(tmp_path / "other", ranking)
    with pytest.raises(DuFPError, match="unclear which"):
        other.carry_over(folder)
    other.carry_over(folder, classes=renames | {"dog": "Hund", "fox": "Fuchs"})
    assert other.labels.equal(wanted)

    with pytest.warns(DuFPWarning, match="once called 'cat'"):
        review = opened(folder, ranking)
    assert ((review.labels == wanted) | (review.labels == -1)).all()
    review.carry_over(classes=renames | {"dog": "Hund", "fox": "Fuchs"})
    assert Review.open(folder).labels.equal(wanted)


@pytest.mark.parametrize("names", [None, NAMES])
def test_numbers_that_changed_places_are_told(tmp_path, names):
    opened(tmp_path, replace(RANKING, class_names=names)).add(range(400), TRUTH)
    with pytest.warns(DuFPWarning, match="changed places"):
        review = opened(tmp_path, model(names, TURNED))
    assert review.labels.equal(TRUTH)
    review.carry_over(classes=dict(zip(names or SAME, TURNED, strict=True)))
    assert Review.open(tmp_path).labels.equal(3 - TRUTH)


def test_numbers_do_not_stand_in_for_names_against_the_predictions(folder):
    with pytest.warns(DuFPWarning, match="leaves out 400 stored labels"):
        assert (opened(folder, model(None, TURNED)).labels == -1).all()


@pytest.mark.parametrize("copied", [False, True])
def test_a_class_that_the_model_lacks_is_a_certain_fault(folder, tmp_path, copied):
    ranking, place = model(["cat", "fox", "owl"], [0, 0, 1, 2]), tmp_path / "other" if copied else folder
    wanted = torch.tensor([0, 3, 1, 2])[TRUTH]
    with pytest.warns(DuFPWarning, match="no class 'dog'"):  # noqa: PT031
        review = opened(place, ranking)
        if copied:
            review.carry_over(folder)
    faults = int((wanted != ranking.prediction).sum())
    assert review.labels.equal(wanted)
    assert review.estimate().faults == review.ranking.evaluate(review.labels)["faults"] == faults
    assert not len(review.next(5))
    assert len(review.dataset(range(400))) == (TRUTH != 1).sum()
    write_report(review, tmp_path / "report.html")
    assert "wrong: it is dog" in (tmp_path / "report.html").read_text(encoding="utf-8")
    review.add([0], ["dog"])
    assert opened(place, RANKING).labels.equal(TRUTH.index_fill(0, torch.tensor(0), 1))
