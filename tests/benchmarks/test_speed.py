"""The speed benchmark compares like with like."""

import pytest
import torch

from benchmarks.speed import problems, search
from lightning_dufp.search.pruning.products import has_fast_int8
from tests import reference

PROBLEM = problems.synthetic("decaying", 900, 40, 24, 3)


def test_faiss_finds_the_radii_that_dufp_needs():
    found = reference.dufp(PROBLEM.bank[0], PROBLEM.labels, PROBLEM.pool[0], PROBLEM.predicted)
    sizes = PROBLEM.labels.bincount()[PROBLEM.predicted]
    radii = torch.from_numpy(search.faiss_radii(PROBLEM))[torch.arange(40), PROBLEM.predicted].sqrt()
    assert 24 * radii.log() - ((sizes * 0.01).round() / sizes).log() == pytest.approx(found.atypicality, abs=1e-2)


def test_the_table_has_a_row_for_each_group_and_one_for_all_pools():
    header, _, row, total, error = search.compare([("tiny", [PROBLEM, PROBLEM.first(10)])], rounds=1)
    assert row.startswith("| tiny | 900 x 24, 3 | 2 x 20 |")
    assert total.startswith("| **All** | | 2 |")
    assert header.count("|") == row.count("|") == total.count("|")
    assert float(error.rstrip(".").split()[-1]) < 1e-4


def test_without_int8_means_without(monkeypatch):
    monkeypatch.setattr(search, "dufp", lambda _: has_fast_int8())
    assert search.dufp_without_int8(PROBLEM) is False
    assert torch.backends.mkldnn.enabled
