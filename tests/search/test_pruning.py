"""The sweep equals brute force whatever its codes are, and does skip work."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.speed.problems import synthetic
from lightning_dufp.search import Index
from lightning_dufp.search.backends.full import FullSearch
from lightning_dufp.search.pruning import coded_bank, passes, plan, products, shortlist, slabs, tiles, trial
from lightning_dufp.search.pruning.codes import Coder
from lightning_dufp.search.rows import ClassRows, squared_norms
from tests.search.brute_force import Problem, assert_neighbours, assert_rivals, clusters, problems


@st.composite
def coded_problems(draw):
    """The basis and the grid have nothing to do with the data, so that bounds are loose and values are clipped."""
    problem, generator = draw(problems()), torch.Generator().manual_seed(draw(st.integers(0, 99)))
    width = problem.rows.shape[1]
    rank = draw(st.none() | st.integers(1, width))
    basis = rank and F.pad(torch.linalg.qr(torch.randn(width, rank, generator=generator)).Q.T, (0, 0, 0, 1))
    step = draw(st.sampled_from([None, 1e-3, 8e-3, 0.1])) if width > 1 else None
    centre = step and 0.1 * torch.randn(width if rank is None else rank + 1, generator=generator)
    return problem, Coder(2e-6, basis, centre, step or 1.0)


@given(coded_problems())
def test_no_row_is_cut_off_at_its_own_distance(coded):
    problem, coder = coded
    queries, rows = (
        coder.encode(x.float(), squared_norms(x.float())) for x in (problem.queries.to(problem.rows), problem.rows)
    )
    table = coder.table(queries.values, rows.values, torch.from_numpy(rows.halves))
    cuts = coder.cut(problem.distances() + queries.moved[:, None] + rows.moved, queries.halves[:, None])
    assert (table.numpy() <= cuts.astype(rows.halves.dtype)).all()


@pytest.mark.parametrize("check", [assert_rivals, assert_neighbours])
@pytest.mark.parametrize("sizes", ["usual", "small", "crowded"])
@given(coded_problems(), st.sampled_from([1, 60, 1000]))
def test_a_sweep_equals_brute_force(check, sizes, coded, large_class):
    problem, coder = coded
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plan.Plan, "prefers_sweep", lambda *_: True)
        patch.setattr(plan.Plan, "coder", lambda _: coder)
        patch.setattr(slabs, "_LARGE_CLASS", large_class)
        patch.setattr(tiles, "_LEAST_LANES", 2)
        if sizes != "usual":
            patch.setattr(slabs, "_RUN_ROWS", 70)
            patch.setattr(coded_bank, "_PART_ROWS", 200)
            patch.setattr(coded_bank, "may_copy", lambda *_: False)
            patch.setattr(coded_bank, "TILE_VALUES", 2000)
            patch.setattr(coded_bank, "_MOST_QUERIES_FOR_WIDTH", 1)
            patch.setattr(shortlist, "_MOST_WAITING", 50)
        if sizes == "small":
            patch.setattr(products, "_LEAST_ONEDNN_WORK", 20_000)
        if sizes == "crowded":
            patch.setattr(shortlist, "_MOST_TIES", 0)
        check(Index(problem.rows, problem.counts), problem)


@pytest.mark.parametrize("share", [0.0, 0.9])
def test_a_wrong_guess_costs_only_time(share, monkeypatch):
    problem, guess = clusters([900, 40, 900, 900, 70], 200, 16, noise=1.0), Coder.guess
    monkeypatch.setattr(Coder, "guess", lambda *arguments: share * guess(*arguments))
    monkeypatch.setattr(plan.Plan, "prefers_sweep", lambda *_: True)
    assert_rivals(Index(problem.rows, problem.counts), problem)


@pytest.fixture(params=[True, False], ids=["with int8", "without"])
def work(request, monkeypatch):
    """Counts the products of values that are taken, and the pairs that are searched in full."""
    counts, table, search = {"products": 0, "full": 0}, Coder.table, FullSearch.search

    def counted_table(self, queries, rows, *rest, **options):
        counts["products"] += len(queries) * rows.numel()
        return table(self, queries, rows, *rest, **options)

    def counted_search(self, task, pairs):
        counts["full"] += len(pairs)
        return search(self, task, pairs)

    monkeypatch.setattr(plan, "has_fast_int8", lambda: request.param)
    monkeypatch.setattr(Coder, "table", counted_table)
    monkeypatch.setattr(FullSearch, "search", counted_search)
    return counts


def share_of_work(problem, work):
    """Of what a full search would take. The first queries are then checked, on the same codes."""
    index = Index(problem.rows, problem.counts)
    index.predicted_and_rival(problem.queries, problem.predicted, problem.ks)
    share = work["products"] / problem.rows.numel() + work["full"] / len(problem.counts)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plan.Plan, "prefers_sweep", lambda *_: True)
        assert_rivals(index, problem._replace(queries=problem.queries[:20], predicted=problem.predicted[:20]))
    return share / len(problem.queries)


def test_classes_that_lie_apart_are_skipped(work):
    assert 0 < share_of_work(clusters([1000] * 12, 1500, 32, noise=0.15, rank=4), work) < 0.35


def test_features_like_learned_ones_are_projected(work):
    drawn = synthetic("decaying", 30_000, 2000, 512, 14)
    rows, queries = F.normalize(drawn.bank[0][drawn.labels.argsort()]), F.normalize(drawn.pool[0])
    assert 0 < share_of_work(Problem(rows, drawn.labels.bincount(), queries, drawn.predicted, [4] * 14), work) < 0.3


def test_a_projection_that_rules_nothing_out_is_priced_as_such():
    problem = clusters([10_000], 96, 256, noise=100)
    sample = trial.Trial(ClassRows(problem.rows, problem.counts.numpy()), problem.queries, k=1)
    assert sample.crowding(sample.projecting(32)) > 5000


@pytest.mark.parametrize("check", [assert_rivals, assert_neighbours])
def test_a_long_tail_of_classes_as_planned(check, work):
    problem = clusters([2500, 30, 900, 400, 200, 1, 700], 400, 96, noise=0.6, rank=20)
    check(Index(problem.rows, problem.counts), problem)
    assert work["products"] > 0


def test_repeated_rows_and_queries_are_searched_once(work):
    rows, counts, queries, predicted, _ = clusters([4000, 4000], 2000, 32, noise=3.0)
    repeated = Problem(rows[np.arange(8000) // 10 * 10], counts, queries[np.arange(2000) % 500], predicted, [25, 25])
    assert 0 < share_of_work(repeated, work) < 0.05


def test_a_collapsed_bank_is_handed_to_the_full_search(work):
    problem = clusters([3000, 3000], 300, 16, noise=1e-4)
    assert_rivals(Index(problem.rows, problem.counts), problem)
    assert work["full"] >= 300


def test_a_few_queries_are_searched_in_full(work):
    problem = clusters([3000, 3000], 5, 64)
    assert_rivals(Index(problem.rows, problem.counts), problem)
    assert work == {"products": 0, "full": 10}


def test_wide_features_keep_their_bounds(work):
    problem = clusters([100] * 3, 400, 8192, noise=0.01, offset=3, rank=6)
    assert share_of_work(problem, work) > 0


def test_a_float16_bank_is_never_widened_whole(monkeypatch):
    problem, largest, widen = clusters([9000, 9000], 300, 64), [], torch.Tensor.float
    monkeypatch.setattr(torch.Tensor, "float", lambda tensor: largest.append(len(tensor)) or widen(tensor))
    index = Index(problem.rows.half(), problem.counts)
    index.predicted_and_rival(problem.queries, problem.predicted, problem.ks)
    assert max(largest) <= ClassRows(problem.rows, problem.counts.numpy()).tile_rows < 9000


def test_codes_are_not_kept_beside_a_bank_that_processes_share(monkeypatch):
    problem, banks, make = clusters([2000, 2000], 300, 16), [], passes.CodedBank
    monkeypatch.setattr(passes, "CodedBank", lambda *arguments: banks.append(make(*arguments)) or banks[-1])
    for allowed in (True, False):
        monkeypatch.setattr(coded_bank, "may_copy", lambda *_, allowed=allowed: allowed)
        assert_rivals(Index(problem.rows, problem.counts), problem)
        assert bool(banks[-1]._kept) == allowed


def test_products_of_many_sizes_share_a_few_shapes(monkeypatch):
    shapes, rows = set(), torch.randn(9, 5)
    monkeypatch.setattr(products, "_pays_in_onednn", lambda *_: True)
    monkeypatch.setattr(products, "_in_onednn", lambda x, *others: shapes.add(len(x)) or F.linear(x, *others))
    for count in range(64, 256):
        vectors = torch.randn(count, 5)
        torch.testing.assert_close(products.product(vectors, rows), vectors @ rows.T)
        torch.testing.assert_close(products.table_of(vectors, rows, torch.ones(9)), 1 - vectors @ rows.T)
    assert len(shapes) < 20
