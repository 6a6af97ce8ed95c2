import pickle

import torch
from hypothesis import given
from hypothesis import strategies as st

from lightning_dufp.trainer.pool.columns import Columns


@given(st.lists(st.sampled_from([0, 1, 7, 5000]), min_size=1, max_size=6), st.booleans())
def test_columns_equal_the_joined_chunks(sizes, reused):
    table = Columns()
    if reused:
        table.append({"wide": torch.ones(300, 20).bfloat16(), "gone": torch.ones(300)})
        table.lend()
    chunks = [{"wide": torch.randn(size, 20).bfloat16(), "keys": torch.randperm(size)} for size in sizes]
    for chunk in chunks:
        table.append(chunk)
    taken = table.take()
    assert list(taken) == ["wide", "keys"]
    for name, values in taken.items():
        assert torch.equal(values, torch.cat([chunk[name] for chunk in chunks]))
        assert len(pickle.dumps(values)) < values.nbytes + 1000  # No spare room travels to other processes.


def test_a_column_that_one_chunk_lacks_is_dropped():
    table = Columns()
    for names in ("ab", "a", "ab"):
        table.append({name: torch.ones(2) for name in names})
    assert {name: len(values) for name, values in table.take().items()} == {"a": 6}
