"""A sheet counts only against the pool that it was made for."""

import warnings
from dataclasses import replace

import pandas as pd
import pytest
import torch

from lightning_dufp import DuFPError, DuFPWarning, read_labels, write_sheet
from tests.labelling.pools import fill, ranked

RELEASED = pytest.mark.parametrize("without", [(), ("pool",)], ids=["stamped", "as released"])


@pytest.fixture
def sheet(tmp_path):
    def make(ranking, truth, n=40, without=()):
        (path := tmp_path / "sheet.csv").unlink(missing_ok=True)
        write_sheet(ranking, path, n)
        fill(path, truth, without=without)
        return path

    return make


def count(path, ranking, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return int((read_labels(path, ranking, **options) >= 0).sum())


@RELEASED
def test_its_own_ranking(sheet, without):
    ranking, truth = ranked()
    assert count(sheet(ranking, truth, without=without), ranking) == 40


@RELEASED
@pytest.mark.parametrize("by_class", [False, True])
@pytest.mark.parametrize("classes", [2, 4])
def test_other_pools_are_refused(sheet, without, classes, by_class):
    path = sheet(*ranked(classes=classes, by_class=by_class), without=without)
    for pool in range(1, 30):
        with pytest.raises(DuFPError, match="not counted"):
            read_labels(path, ranked(pool, classes=classes, by_class=by_class)[0])


@RELEASED
@pytest.mark.parametrize("dropped", [0, 200])
def test_a_pool_that_lost_an_input_is_refused(sheet, without, dropped):
    ranking, truth = ranked()
    kept = torch.arange(400) != dropped
    rest = replace(ranking, **{n: getattr(ranking, n)[kept] for n in ("score", "prediction", "rival", "confidence")})
    with pytest.raises(DuFPError, match="not counted"):
        read_labels(sheet(ranking, truth, without=without), rest)


def test_the_pool_id_decides(sheet):
    ranking, truth = ranked(pool_id="first")
    path = sheet(ranking, truth)
    assert count(path, ranked(pool=5, pool_id="first")[0]) == 40
    with pytest.raises(DuFPError, match=r"other inputs.*--force"):
        read_labels(path, other := replace(ranking, pool_id="second"))
    assert count(path, other, force=True) == 40


def test_another_ranker_of_the_same_model(sheet):
    ranking, truth = ranked()
    assert count(sheet(ranking, truth, 3), replace(ranking, score=torch.rand(400))) == 3


@RELEASED
@pytest.mark.parametrize("classes", [2, 4])
def test_a_retrained_model_keeps_the_labels_with_a_warning(sheet, without, classes):
    path = sheet(*ranked(classes=classes), without=without)
    for model in range(1, 10):
        with pytest.warns(DuFPWarning, match="only right if the pool is the same"):
            assert (read_labels(path, ranked(model=model, classes=classes)[0]) >= 0).sum() == 40


def test_ids_show_the_pool_unless_they_only_count(sheet):
    names = [f"photo {row}" for row in range(400)]
    assert count(sheet(*ranked(ids=names)), ranked(pool=5, ids=names)[0]) == 40
    with pytest.raises(DuFPError, match="not counted"):
        read_labels(sheet(*ranked(ids=list(range(400)))), ranked(pool=5, ids=list(range(400)))[0])


@pytest.mark.parametrize("model", [0, 1])
@pytest.mark.parametrize("without", [(), ("rank", "prediction", "rival")], ids=["picks", "a draw"])
@pytest.mark.parametrize("change", [lambda column: range(len(column)), sorted, lambda column: column + 1])
def test_an_index_column_that_was_changed_alone_is_refused(sheet, change, without, model):
    table = pd.read_csv(path := sheet(*ranked(pool_id="a"), without=without))
    ranking = ranked(model=model, pool_id="a")[0]
    table.sort_values("label").to_csv(path, index=False)
    assert count(path, ranking) == 40
    table.assign(index=change(table["index"])).to_csv(path, index=False)
    with pytest.raises(DuFPError, match="renumbered, or sorted"):
        read_labels(path, ranking)


@pytest.mark.parametrize("column", ["rank", "pool", "prediction"])
def test_one_other_column_may_have_been_changed(sheet, column):
    ranking, truth = ranked()
    table = pd.read_csv(path := sheet(ranking, truth))
    table.assign(**{column: table[column].to_numpy()[::-1]}).to_csv(path, index=False)
    assert count(path, ranking) == 40


def test_a_cell_that_names_no_class_contradicts_nothing(sheet):
    ranking, truth = ranked()
    table = pd.read_csv(path := sheet(ranking, truth, without=("rank",)))
    table.assign(rival=table["rival"] + ".", prediction="").to_csv(path, index=False)
    assert count(path, ranking) == 40


def test_numbers_are_refused_once_the_classes_have_changed(sheet):
    ranking, truth = ranked(pool_id="a")
    path, turned = sheet(ranking, truth), replace(ranking, class_names=ranking.class_names[::-1])
    assert count(path, turned) == 40
    pd.read_csv(path).assign(label=1).to_csv(path, index=False)
    assert count(path, ranking) == 40
    with pytest.raises(DuFPError, match="classes have changed"):
        read_labels(path, turned)


def test_rows_of_another_pool_pasted_in(sheet):
    ours = sheet(*ranked()).read_bytes()
    (path := sheet(*ranked(pool=1, size=300))).write_bytes(ours + path.read_bytes())
    with pytest.raises(DuFPError, match="pool of 300 inputs"):
        read_labels(path, ranked()[0])
