"""The fast products are exact, or are not used."""

import numpy as np
import pytest
import torch

from lightning_dufp.search.pruning import products


@pytest.mark.parametrize("least_work", [0, 1 << 40], ids=["large", "small"])
@pytest.mark.parametrize(("dtype", "summed"), [(np.int8, np.int32), (np.float32, np.float32)])
def test_a_table_equals_the_product_of_integers(dtype, summed, least_work, monkeypatch):
    monkeypatch.setattr(products, "_LEAST_ONEDNN_WORK", least_work)
    queries, rows = np.split(np.random.default_rng(0).integers(-127, 128, (100, 40)), [36])
    halves = np.arange(len(rows))
    table = products.table_of(
        *map(torch.from_numpy, (queries.astype(dtype), rows.astype(dtype), halves.astype(summed)))
    )
    np.testing.assert_array_equal(table, halves - queries @ rows.T)


def test_integer_products_that_saturate_are_not_used(monkeypatch):
    monkeypatch.setattr(
        products, "_in_int8", lambda a, b: ((a.int() + 128) @ b.int().T).clamp_max(32767) - 128 * b.int().sum(1)
    )
    assert not products.has_fast_int8()


def test_float_products_that_round_or_fail_are_not_used(monkeypatch):
    monkeypatch.setattr(products, "_in_onednn", lambda a, b: a.half().float() @ b.half().float().T)
    assert not products.has_fast_float()
    monkeypatch.setattr(products, "_in_onednn", lambda a, b: torch.ops.mkldnn.withdrawn(a, b))
    assert not products.has_fast_float()
