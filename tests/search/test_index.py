"""The entry point, and the full search behind it."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

from lightning_dufp import DuFP, DuFPError
from lightning_dufp.search import Index
from lightning_dufp.search import index as entry
from lightning_dufp.search.backends import full
from lightning_dufp.search.pruning.passes import PrunedSearch
from tests import reference
from tests.search.brute_force import Problem, assert_neighbours, assert_rivals, clusters, problems
from tests.toys import assert_matches, blobs


@pytest.mark.parametrize("check", [assert_rivals, assert_neighbours])
@pytest.mark.parametrize("backend", ["torch", "faiss"])
@given(problems(), st.sampled_from([37, 4096]))
def test_a_full_search_equals_brute_force(check, backend, problem, tile_rows):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(PrunedSearch, "search", lambda *_: None)
        patch.setattr(full, "_MOST_TILE_ROWS", tile_rows)
        patch.setattr(full, "_HOST_TILE_VALUES", 50 * tile_rows)
        check(Index(problem.rows, problem.counts, backend), problem)


@given(problems())
def test_a_pool_in_pieces_with_repeated_queries_equals_brute_force(problem):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(entry, "_TASK_VALUES", 900)
        patch.setattr(entry, "_MANY_ROWS", 0)
        index, twice = Index(problem.rows, problem.counts), torch.arange(2 * len(problem.queries)) // 2
        problem = problem._replace(queries=problem.queries[twice], predicted=problem.predicted[twice])
        assert_rivals(index, problem)
        assert_neighbours(index, problem)


@given(problems())
def test_radii_equal_brute_force(problem):
    ks = torch.tensor([problem.ks, [1] * len(problem.ks)])
    classes = problem.sorted_by_class(problem.distances())
    want = np.stack([part[:, k - 1].T for part, k in zip(classes, ks.T.numpy(), strict=True)], 2)
    np.testing.assert_allclose(Index(problem.rows, problem.counts).radii(problem.queries, ks), want, rtol=5e-4)


def test_equal_queries_that_name_different_classes_get_different_answers():
    problem = clusters([2100, 2100, 5], 1, 8)
    found = Index(problem.rows, problem.counts).nearest(problem.queries[[0, 0]], 1, torch.tensor([[0, 1], [0, 2]]))
    assert found.rows[0, 1] < 4200 <= found.rows[1, 1]


@pytest.mark.parametrize("tied", [4, 30])
@pytest.mark.parametrize("queries", [1, 300], ids=["in full", "swept"])
def test_near_ties_are_settled_exactly(tied, queries):
    query = F.normalize(torch.randn(1, 32))
    rows = F.normalize(torch.cat([query + 1e-5 * torch.randn(tied, 32), torch.randn(400 - tied, 32)]))
    problem = Problem(rows, torch.tensor([200, 200]), query.expand(queries, -1), torch.zeros(queries).long(), [3, 3])
    assert_rivals(Index(rows, problem.counts), problem)


def test_of_rivals_that_tie_the_first_wins():
    found = Index(torch.eye(2)[[0, 1, 1, 1]], torch.ones(4).long()).predicted_and_rival(
        torch.eye(2)[[1, 1]], torch.tensor([0, 1]), [1] * 4
    )
    assert found.rival.tolist() == [1, 2]


def test_no_queries_and_a_class_named_twice():
    index = Index(torch.eye(3), torch.tensor([1, 2]))
    assert index.nearest(torch.empty(0, 3), 2).rows.shape == (0, 2)
    assert index.nearest(torch.eye(3)[2:], 1, torch.tensor([[1, 0, 1]])).rows.tolist() == [[[2], [0], [2]]]


@pytest.mark.parametrize(
    ("query", "slot", "cause"),
    [(torch.nan, 0, "finite"), (2.0, 0, "length 1"), (1.0, -1, "classes that"), (1.0, 2, "classes that")],
)
def test_bad_queries_are_refused(query, slot, cause):
    with pytest.raises(DuFPError, match=cause):
        Index(torch.eye(2), torch.tensor([1, 1])).nearest(torch.tensor([[query, 0]]), 1, torch.tensor([slot]))


def test_the_callers_settings_change_nothing_and_are_kept():
    (bank, labels), (pool, predicted) = (blobs(n, n, classes=2, width=256, noise=4) for n in (3000, 600))
    state = torch.get_rng_state()
    torch.set_float32_matmul_precision("medium")
    torch.set_default_dtype(torch.float64)
    try:
        with torch.autocast("cpu", torch.bfloat16):
            ranking = DuFP().fit(bank, labels).rank(pool, predicted)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
        torch.set_default_dtype(torch.float32)
    assert torch.equal(state, torch.get_rng_state())
    assert_matches(ranking, reference.dufp(bank, labels, pool, predicted))


def test_an_index_that_was_used_in_inference_mode_works_outside_it():
    problem = clusters([1500, 1500, 40], 300, 16)
    with torch.inference_mode():
        assert_rivals(index := Index(problem.rows, problem.counts), problem)
    assert_rivals(index, problem)
