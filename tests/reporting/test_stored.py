"""The previews that are kept beside a ranking."""

import dataclasses
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import safetensors.numpy
import torch

from lightning_dufp import DuFPError, DuFPWarning, Ranking
from lightning_dufp.reporting import stored
from lightning_dufp.reporting.previews import Previews
from lightning_dufp.reporting.stored import given_or_stored, save_previews

SAMPLE = Path(__file__).parent.parent / "formats" / "previews-v1"
GRADIENT = np.broadcast_to(np.arange(200, dtype=np.uint8)[:, None, None], (200, 100, 3))
KINDS = ["naïve <b>", {"age": 41}, np.arange(20, dtype=np.uint8).reshape(4, 5), GRADIENT]


def backwards(size):
    """The last position is the top suspect, and position i has the neighbours 2i and 2i + 1."""
    rows = torch.arange(size)
    return Ranking(
        score=rows.double(),
        prediction=rows % 2,
        rival=1 - rows % 2,
        nearest_predicted=2 * rows,
        nearest_rival=2 * rows + 1,
    )


def load_previews(ranking, folder, dataloader_idx=0):
    return given_or_stored(ranking, None, None, None, folder, dataloader_idx)


def save_and_load(folder, ranking, pool, reference=None, **options):
    save_previews(ranking, folder / "previews.safetensors", Previews(pool), Previews(reference), **options)
    return load_previews(ranking, folder)


def assert_holds_each_kind(pool, reference):
    assert [pool.content(0), pool.content(1)] == ["naïve <b>", {"age": "41"}]
    np.testing.assert_array_equal(pool.content(2), KINDS[2])
    np.testing.assert_allclose(pool.content(3), GRADIENT.astype(int), atol=3)
    assert [reference[row] for row in range(9)] == [*"abcdefgh", None]


def test_each_kind_comes_back(tmp_path):
    assert_holds_each_kind(*save_and_load(tmp_path, backwards(4), KINDS, list("abcdefghi")))


def test_the_first_format_opens():
    assert_holds_each_kind(*load_previews(backwards(4), SAMPLE))


def test_the_size_is_kept_and_the_top_suspects_come_first(tmp_path, monkeypatch):
    monkeypatch.setattr(stored, "MAX_BYTES", 100_000)
    images = torch.randint(256, (6000, 10, 10), dtype=torch.uint8)
    pool, reference = save_and_load(tmp_path, backwards(3000), images[:3000], images, seconds=60)
    assert 95_000 < (tmp_path / "previews.safetensors").stat().st_size <= 100_000
    kept = [position for position in range(3000) if pool.content(position) is not None]
    assert kept == list(range(2700, 3000))
    np.testing.assert_array_equal(reference.content(2 * 2850 + 1), images[2 * 2850 + 1])


def test_a_slow_data_set_is_read_for_the_top_suspects_alone(tmp_path):
    class Slow(list):
        def __getitem__(self, position):
            time.sleep(0.001)
            return str(position)

    pool, _ = save_and_load(tmp_path, backwards(3000), Slow(range(3000)), seconds=0)
    assert pool[2900] == "2900"
    assert pool[2890] is None


def test_a_small_pool_is_kept_whole_with_no_time_to_spare(tmp_path, monkeypatch):
    ticks = iter(range(10**6))  # Each input takes 0.2 ms.
    monkeypatch.setattr(stored, "time", SimpleNamespace(perf_counter=lambda: next(ticks) * 2e-4))
    pool, _ = save_and_load(tmp_path, backwards(652), [{"age": row} for row in range(652)], ["x"] * 1304, seconds=0)
    assert [pool.content(row) for row in range(652)] == [{"age": str(row)} for row in range(652)]


def test_with_time_to_spare_the_whole_pool_is_kept(tmp_path):
    pool, reference = save_and_load(tmp_path, backwards(6000), [str(n) for n in range(6000)], ["x"] * 12000, seconds=60)
    assert [pool[position] for position in range(6000)] == [str(n) for n in range(6000)]
    assert reference[0] == "x"


def test_given_texts_must_be_in_the_order_of_the_stored_ones(tmp_path):
    ranking, pool, reference = backwards(4), list("abcd"), list("stuvwxyz")
    save_and_load(tmp_path, ranking, pool, reference)
    with pytest.raises(DuFPError, match=r"`pool` is not in the order.*'b' was at position 1, and here it is at 0"):
        given_or_stored(ranking, list("bacd"), None, None, tmp_path)
    with pytest.raises(DuFPError, match="`reference` is not in the order"):
        given_or_stored(ranking, pool, ["text", *reference], None, tmp_path)
    translated, stored_reference = given_or_stored(ranking, list("ABCa"), None, None, tmp_path)
    assert (translated[1], stored_reference[1]) == ("B", "t")


@pytest.mark.parametrize("pool", [torch.randn(5, 200), torch.randint(10**9, (5, 3)), torch.rand(5, 9).bfloat16()])
def test_rows_of_numbers_are_kept_as_numbers(tmp_path, pool):
    kept, _ = save_and_load(tmp_path, backwards(5), torch.utils.data.TensorDataset(pool, torch.zeros(5)))
    assert [kept.content(row) for row in range(5)] == [Previews(pool).content(row) for row in range(5)]
    assert (tmp_path / "previews.safetensors").stat().st_size < 4000


@pytest.mark.parametrize("shape", [(40, 6), (40, 8, 8)])
def test_given_arrays_must_be_in_the_order_of_the_stored_ones(tmp_path, shape):
    ranking, pool = backwards(40), np.random.default_rng(0).random(shape)
    save_and_load(tmp_path, ranking, pool)
    given_or_stored(ranking, pool, None, None, tmp_path)
    given_or_stored(ranking, pool**2, None, None, tmp_path)
    with pytest.raises(DuFPError, match="not in the order"):
        given_or_stored(ranking, pool[::-1], None, None, tmp_path)


def test_a_cloud_folder(tmp_path):
    folder = f"memory://{tmp_path.name}/run"
    save_previews(backwards(4), f"{folder}/previews_1.safetensors", Previews(KINDS), Previews(list("abcdefgh")))
    assert_holds_each_kind(*load_previews(backwards(4), folder, 1))


def test_nothing_to_show_writes_nothing(tmp_path):
    assert not save_and_load(tmp_path, backwards(4), None)[0].available
    assert not list(tmp_path.iterdir())


def test_previews_that_do_not_fit_are_never_shown(tmp_path):
    ranking, path = backwards(4), tmp_path / "previews.safetensors"
    save_and_load(tmp_path, ranking, KINDS)

    def refused(ranking, cause):
        with pytest.warns(DuFPWarning, match=cause):
            assert load_previews(ranking, tmp_path)[0].content(0) is None

    refused(dataclasses.replace(ranking, pool_id="another"), "another ranking")
    refused(dataclasses.replace(ranking, nearest_rival=ranking.nearest_predicted), "another ranking")
    path.write_bytes(path.read_bytes()[:-9])
    refused(ranking, "damaged")
    safetensors.numpy.save_file({}, path, {"format": "2"})
    refused(ranking, "newer format")
