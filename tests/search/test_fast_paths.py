"""Every fast path equals brute force."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.speed.problems import synthetic
from lightning_dufp import DuFP, FusedDuFP
from lightning_dufp.arrays import unit_rows
from lightning_dufp.search import bounds, neighbours, plan, rival, shortlist
from lightning_dufp.search.backends import choose_backend
from lightning_dufp.search.bounds import Screen
from lightning_dufp.search.costs import Costs
from lightning_dufp.search.index import ClassIndex
from lightning_dufp.search.pivots import Pivots
from lightning_dufp.search.rival import predicted_and_rival
from lightning_dufp.search.select import smallest
from tests import reference
from tests.toys import assert_matches, blobs

CPU = torch.device("cpu")


@st.composite
def problems(draw):
    generator = torch.Generator().manual_seed(draw(st.integers(0, 10_000)))
    counts = torch.tensor(draw(st.lists(st.integers(1, 90), min_size=2, max_size=9)))
    width, noise = draw(st.integers(2, 48)), draw(st.sampled_from([0.0, 1e-4, 1e-2, 0.3, 5.0]))
    centres = torch.randn(len(counts), width, generator=generator) + draw(st.sampled_from([0, 10]))

    def around(slots):
        return centres[slots] + noise * torch.randn(len(slots), width, generator=generator)

    rows = unit_rows(around(torch.repeat_interleave(counts)))
    rows[0] *= draw(st.sampled_from([0, 1]))
    queries = torch.cat([unit_rows(around(torch.arange(20) % len(counts))), rows[::23]])
    predicted = torch.randint(len(counts), (len(queries),), generator=generator)
    ks = [draw(st.integers(1, min(int(count), 6))) for count in counts]
    rank = draw(st.none() | st.integers(1, width))
    basis = rank and torch.linalg.qr(torch.randn(width, rank, generator=generator).double()).Q.float()
    index = ClassIndex(rows, counts, choose_backend(draw(st.sampled_from(["torch", "faiss"])), CPU))
    index.tile_rows = draw(st.sampled_from([17, 4096]))
    dtype = draw(st.sampled_from([torch.float32, torch.bfloat16]))
    screen = Screen(index, rows.mean(0), basis, draw(st.booleans()), dtype)
    screen = draw(st.sampled_from([screen, screen, Pivots(index, 1, None), Pivots(index, 3, screen)]))
    return index, queries, predicted, ks, screen


def brute_radii(index, queries, ks):
    distances = np.linalg.norm(queries.double().numpy()[:, None] - index.rows.double().numpy(), axis=2)
    classes = np.split(distances, index.starts[1:-1], axis=1)
    return np.stack([np.sort(part)[:, k - 1] for part, k in zip(classes, ks, strict=True)], 1)


@given(problems())
def test_bounds_are_never_above_the_radii(problem):
    index, queries, predicted, ks, screen = problem
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bounds, "_SHALLOW_TILE_ROWS", 37)
        patch.setattr(bounds, "_DEEP_TILE_ROWS", 29)
        assert (screen.lower_bounds(queries, ks, predicted).numpy() <= brute_radii(index, queries, ks)).all()


@pytest.mark.parametrize("path", ["full", "pruned", "in rounds", "short lists", "one table"])
@given(problems(), st.booleans())
def test_searches_equal_brute_force(path, problem, keep_sketches):
    index, queries, predicted, ks, screen = problem
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Costs, "worth_a_round", lambda *_: path == "in rounds")
        patch.setattr(shortlist, "_pays", lambda *_: path == "short lists")
        patch.setattr(ClassIndex, "_are_small", lambda *_: path == "one table")
        patch.setattr("lightning_dufp.search.index._TILE_VALUES", 3000)
        patch.setattr(bounds, "_DEEP_TILE_ROWS", 29)
        patch.setattr(bounds, "is_narrow", lambda *_: keep_sketches)
        patch.setattr(shortlist, "_list_size", lambda k: k + 3)
        found = predicted_and_rival(index, queries, predicted, ks, None if path == "full" else screen)
    radii, rows = np.maximum(brute_radii(index, queries, ks), 1e-6), np.arange(len(queries))
    np.testing.assert_allclose(found.radius, np.stack([radii[rows, predicted], radii[rows, found.rival]], 1), rtol=2e-5)
    reach = radii / np.array(ks) ** (1 / index.width)
    reach[rows, predicted] = np.inf
    np.testing.assert_allclose(reach[rows, found.rival], reach.min(1), rtol=2e-5)


@given(
    st.integers(1, 3000),
    st.integers(1, 4) | st.integers(1, 40),
    st.sampled_from([5, 30_000]),
    st.sampled_from([torch.int16, torch.float32]),
)
def test_selection_equals_sorting(columns, k, distinct, dtype):
    values = torch.randint(distinct, (7, columns), generator=torch.Generator().manual_seed(columns)).to(dtype)
    found, places = smallest(values.clone(), k := min(k, columns))
    assert torch.equal(found, values.sort().values[:, :k])
    assert torch.equal(values.gather(1, places), found)
    assert all(len(set(row)) == k for row in places.tolist())


def test_structure_is_used_to_skip_most_classes(monkeypatch):
    lift = torch.randn(12, 256)
    (bank, labels), (pool, predicted) = (blobs(n, n, classes=30, width=12, noise=0.4) for n in (3000, 1500))
    pairs, kth = [], rival.kth_of_pairs
    monkeypatch.setattr(rival, "kth_of_pairs", lambda *arguments: pairs.append(len(arguments[3])) or kth(*arguments))
    ranking = DuFP().fit(bank @ lift, labels).rank(pool @ lift, predicted)
    assert 0 < sum(pairs) < 0.15 * 30 * 1500
    want = reference.dufp(bank @ lift, labels, pool[:50] @ lift, predicted[:50])
    np.testing.assert_allclose(ranking.ambiguity[:50], want.ambiguity, atol=1e-3)


def test_rivals_at_nearly_one_distance_are_told_apart(monkeypatch):
    problem = synthetic("decaying", 30_000, 2000, 512, 14)
    pairs, kth = [], rival.kth_of_pairs
    monkeypatch.setattr(rival, "kth_of_pairs", lambda *arguments: pairs.append(len(arguments[3])) or kth(*arguments))
    ranking = DuFP().fit(problem.bank, problem.labels).rank(problem.pool, problem.predicted)
    assert 0 < sum(pairs) < 0.4 * 14 * 2000
    want = reference.dufp(problem.bank, problem.labels, problem.pool[:10], problem.predicted[:10])
    np.testing.assert_allclose(ranking.ambiguity[:10], want.ambiguity, atol=2e-3)


@given(problems())
def test_listed_neighbours_equal_brute_force(problem):
    index, queries, predicted, ks, screen = problem
    lister = screen.lister if isinstance(screen, Pivots) else screen
    apart = np.linalg.norm(queries.double().numpy()[:, None] - index.rows.double().numpy(), axis=2).clip(1e-6)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(neighbours, "choose_lister", lambda *_: lister)
        patch.setattr(neighbours, "_MIN_SETTLED", 0)
        patch.setattr(shortlist, "_pays", lambda *_: True)
        patch.setattr(shortlist, "_list_size", lambda k: k + 3)
        search = neighbours.Neighbours(index, queries, predicted[:, None], ks[0])
        for slot, part in enumerate(np.split(apart, index.starts[1:-1], axis=1)):
            distances, rows = search.distances(torch.arange(len(queries)), slot)
            np.testing.assert_allclose(distances, np.sort(part)[:, : ks[0]], rtol=5e-4)
            np.testing.assert_allclose(np.take_along_axis(apart, rows.numpy(), 1), distances, rtol=5e-4)


def test_fused_reads_a_wide_layer_from_short_lists(monkeypatch):
    problem = synthetic("decaying", 8000, 700, 512, 4)
    ranker, in_full, distances = FusedDuFP().fit(problem.bank, problem.labels), [], ClassIndex.distances
    monkeypatch.setattr(ClassIndex, "distances", lambda *args: in_full.append(len(args[1])) or distances(*args))
    listed = ranker.rank(problem.pool, problem.predicted)
    assert sum(in_full) < 0.2 * 4 * 700
    in_full.clear()
    monkeypatch.setattr(neighbours, "choose_lister", lambda *_: None)
    np.testing.assert_allclose(listed.score, ranker.rank(problem.pool, problem.predicted).score, atol=1e-4)
    assert sum(in_full) == 4 * 700


def test_pivots_serve_a_dense_pool(monkeypatch):
    lift, used, floors = torch.randn(4, 64), [], Pivots.lower_bounds
    (bank, labels), (pool, predicted) = (blobs(n, n, classes=12, width=4, noise=0.1) for n in (20_000, 3000))
    monkeypatch.setattr(Pivots, "lower_bounds", lambda *arguments: used.append(1) or floors(*arguments))
    ranking = DuFP().fit(bank @ lift, labels).rank(pool @ lift, predicted)
    assert used
    want = reference.dufp(bank @ lift, labels, pool[:40] @ lift, predicted[:40])
    np.testing.assert_allclose(ranking.ambiguity[:40], want.ambiguity, atol=5e-3)


@pytest.mark.parametrize("tied", [4, 30])
def test_near_ties_are_settled_exactly(tied):
    query = unit_rows(torch.randn(1, 32))
    rows = unit_rows(torch.cat([query + 1e-5 * torch.randn(tied, 32), torch.randn(200 - tied, 32)]))
    index, zero = ClassIndex(rows, torch.tensor([200]), choose_backend("torch", CPU)), torch.zeros(1).long()
    found, order = index.kth(query, zero, zero, [3]), (rows.double() - query).norm(dim=1).argsort()
    assert (found.nearest, found.kth) == (order[0], order[2])


def test_wide_bfloat16_products_are_summed_in_float32():
    rows = unit_rows(torch.randn(300, 8192).abs() * torch.tensor([1, -1, 1]).repeat_interleave(100)[:, None])
    index, queries = ClassIndex(rows, torch.full((3,), 100), choose_backend("torch", CPU)), rows[::7].roll(1, 1)
    floor = Screen(index, rows.mean(0), None, False, torch.bfloat16).lower_bounds(queries, [1] * 3, torch.zeros(43))
    radii = torch.cdist(queries.double(), rows.double()).view(43, 3, 100).amin(2)
    assert ((radii - 0.02 < floor) & (floor <= radii)).all()


def test_no_screen_where_nothing_can_be_ruled_out():
    rows = unit_rows(torch.ones(6000, 64))
    index = ClassIndex(rows, torch.full((6,), 1000), choose_backend("torch", CPU))
    assert plan.choose_screen(index, rows[:4000], torch.zeros(4000, dtype=torch.int64), [3] * 6) is None


def test_large_products_and_reduced_precision_settings_change_nothing():
    (bank, labels), (pool, predicted) = (blobs(n, n, classes=2, width=256, noise=4) for n in (3000, 600))
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu", torch.bfloat16):
            ranking = DuFP().fit(bank, labels).rank(pool, predicted)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert_matches(ranking, reference.dufp(bank, labels, pool, predicted))
