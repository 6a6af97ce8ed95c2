import pytest
import torch

from lightning_dufp.bank import spool
from lightning_dufp.bank.scratch import Spec


def chunks():
    return [[torch.randn(rows, 5).bfloat16(), torch.arange(2 * rows)[::2]] for rows in (7, 0, 1, 30, 2, 30)]


@pytest.mark.parametrize("disk", [True, False])
def test_chunks_come_back_in_order_with_or_without_a_disk(monkeypatch, disk):
    monkeypatch.setattr(spool, "_HELD_BYTES", 200)
    if not disk:
        monkeypatch.setattr(spool, "scratch_folder", lambda nbytes: None)
    queue = spool.Spool()
    for _ in range(2):
        given = chunks()
        for chunk in given:
            queue.append(chunk)
        assert (queue._held_bytes <= 200) == disk
        assert queue.specs == [[Spec.of(x) for x in chunk] for chunk in given]
        torch.testing.assert_close(list(queue.drain()), given, rtol=0, atol=0)
        assert queue.specs == []
