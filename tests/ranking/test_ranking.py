import warnings
from dataclasses import fields, replace

import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lightning_dufp import DuFP, DuFPError, DuFPWarning, Ranking
from lightning_dufp.tables.cells import protect, unprotect
from tests import reference
from tests.toys import POOL, TRAIN, VAL

LOGITS = torch.randn(101, 4, generator=torch.Generator().manual_seed(0)) + 2 * torch.eye(4)[POOL[1]]
AWKWARD = ["=1+1", "007", "<b>x</b>", "'quoted", " padded ", 'a,b\n"c"', "1e5", "MARCH1", "TRUE", "-3", "@x", "é猫", ""]


@pytest.fixture
def ranking():
    return DuFP().fit(*TRAIN).rank(POOL[0], LOGITS)


def assert_same(first, second):
    for field in fields(Ranking):
        a, b = getattr(first, field.name), getattr(second, field.name)
        if isinstance(a, torch.Tensor):
            torch.testing.assert_close(a, b, rtol=0, atol=0, equal_nan=True)
        else:
            assert a == b, field.name


def test_top(ranking):
    order = sorted(range(101), key=lambda position: -ranking.score[position])
    assert [ranking.top(n).tolist() for n in (0, 1, 0.1, 1.0, 500)] == [order[:n] for n in (0, 1, 11, 101, 101)]
    assert list(ranking.subset(list(range(0, 202, 2)), 3)) == [2 * position for position in order[:3]]
    with pytest.raises(DuFPError, match="fraction"):
        ranking.top(10.0)


def test_evaluate(ranking):
    faults = (LOGITS.argmax(1) != POOL[1])[ranking.order]
    found = ranking.evaluate(POOL[1])
    assert found["apfd"] == pytest.approx(reference.apfd(faults))
    assert found["apfd_ceiling"] == pytest.approx(reference.apfd(faults.sort(descending=True).values))
    assert found["trc_20pct"] == pytest.approx(reference.trc(faults, 21))
    assert sum(pair["count"] for pair in found["confused_pairs"]) == found["faults"] == faults.sum()


def test_evaluate_with_some_labels_gives_no_apfd(ranking):
    labels = POOL[1].index_fill(0, ranking.order[40:], -1)
    faults = int((LOGITS.argmax(1) != POOL[1])[ranking.top(40)].sum())
    found = ranking.evaluate(labels)
    assert set(found) == {"inputs", "labelled", "faults", "hit_rate", "confused_pairs"}
    assert (found["labelled"], found["faults"], found["hit_rate"]) == (40, faults, faults / 40)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("ids", [None, [10**17 + i for i in range(101)], (AWKWARD * 9)[:101]])
def test_files_keep_everything(tmp_path, suffix, ids):
    ranker = DuFP().fit(*TRAIN).calibrate(VAL[0], torch.randn(131, 4), VAL[1])
    with pytest.warns(DuFPWarning):
        ranking = ranker.rank(POOL[0].index_fill(0, torch.tensor([4]), torch.nan), LOGITS)
    ranking.ids, ranking.class_names = ids, AWKWARD[:4]
    ranking = ranking._placed_at(torch.arange(101) * 2, 210)
    ranking.save(tmp_path / f"ranking.{suffix}")
    assert_same(Ranking.load(tmp_path / f"ranking.{suffix}"), ranking)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_an_empty_ranking_saves(tmp_path, suffix):
    DuFP().fit(*TRAIN).rank(POOL[0][:0], LOGITS[:0]).save(tmp_path / f"empty.{suffix}")
    assert len(Ranking.load(tmp_path / f"empty.{suffix}")) == 0


def test_csv_is_a_plain_table(ranking, tmp_path):
    ranking.save(tmp_path / "ranking.csv")
    table = pd.read_csv(tmp_path / "ranking.csv").drop(columns="about")
    pd.testing.assert_frame_equal(table, ranking.to_pandas())
    assert table["index"].tolist() == ranking.order.tolist()
    assert table["rank"].tolist() == list(range(1, 102))
    assert table["prediction"].tolist() == LOGITS.argmax(1)[ranking.order].tolist()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: "".join(text.splitlines(True)[:50]), "should have 101 rows"),
        (lambda text: text[:-40], "not a whole ranking"),
        (lambda text: "index,label\n1,2\n", "is a labelling sheet, not a ranking"),
        (lambda text: "", "not a whole ranking"),
        (lambda text: text.replace(",", ";"), "`about` cell was changed"),
        (lambda text: text.replace(text.splitlines()[3].split(",")[2], "nan"), "a score is NaN"),
        (lambda text: text.replace('format"": 1', 'format"": 7'), "newer"),
    ],
)
def test_bad_files(ranking, tmp_path, spoil, message):
    ranking.save(path := tmp_path / "ranking.csv")
    path.write_text(spoil(path.read_text()))
    with pytest.raises(DuFPError, match=message):
        Ranking.load(path)


@given(st.text(max_size=8))
def test_protected_text_comes_back_and_is_no_formula(text):
    assert unprotect(protect(text)) == text
    assert not protect(text).startswith(("=", "+", "-", "@", "\t", "\r"))


def test_plain_names_are_left_alone():
    assert [protect(name) for name in ("cat", "001.png", "margin", "3rd")] == ["cat", "001.png", "margin", "3rd"]


def test_varied_picks_pass_over_near_duplicates():
    features = torch.randn(50, 16).repeat_interleave(4, 0) + 1e-3 * torch.randn(200, 16)
    ranking = Ranking(score=-torch.arange(200.0), prediction=torch.zeros(200).long(), rival=torch.ones(200).long())
    assert ranking.top_varied(10, features).tolist() == list(range(0, 40, 4))
    assert ranking.top_varied(53, features).tolist() == [*range(0, 200, 4), 1, 2, 3]
    with pytest.raises(DuFPError, match="keep_features"):
        ranking.top_varied(10)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_files_at_a_url(ranking, tmp_path, monkeypatch, suffix):
    monkeypatch.setenv("LIGHTNING_DUFP_CACHE", str(tmp_path))
    for saved in (replace(ranking, ids=["a\rb\r\n\0" + "\x01" * 99] * 101), ranking):
        saved.save(url := f"memory://{tmp_path.name}/ranking.{suffix}")
        assert_same(Ranking.load(url), saved)


def test_a_drifted_pools_estimate_is_marked(ranking):
    ranking.fault_probability = torch.full((101,), 0.5)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert ranking.expected_faults(10) == 5
    ranking.drifted = True
    with pytest.warns(DuFPWarning, match="unreliable"):
        assert ranking.expected_faults(10) == 5
    assert ranking.to_pandas().attrs["drifted"]
