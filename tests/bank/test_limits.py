import sys
from types import SimpleNamespace

import psutil
import pytest
import torch

from lightning_dufp import DuFP, DuFPError
from lightning_dufp.bank import limits, scratch
from lightning_dufp.rankers.driver import bank_of
from tests import reference
from tests.bank.mapped import file_behind
from tests.toys import POOL, TRAIN, assert_matches


@pytest.mark.parametrize(
    ("own", "written", "limit"),
    [
        ("0::/", {}, 8_000),
        ("0::/", {"memory.max": "max"}, 8_000),
        ("0::/", {"memory.max": "2000\n"}, 2_000),
        ("0::/slurm/job/step", {"slurm/job/memory.max": "3000", "slurm/job/step/memory.max": "max"}, 3_000),
        ("4:memory:/docker/abc\n1:cpu:/", {"memory/memory.limit_in_bytes": "4000"}, 4_000),
        ("4:memory:/job", {"memory/job/memory.limit_in_bytes": str(2**63 - 4096)}, 8_000),
    ],
)
def test_the_limit_is_the_least_of_the_machines_and_the_containers(tmp_path, monkeypatch, own, written, limit):
    for name, text in {"own": own, **written}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(limits, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(limits, "_GROUPS", tmp_path)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=8_000))
    assert limits.memory_bytes() == limit


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_bank_beyond_memory_is_built_in_a_file_that_leaves_no_trace(tmp_path, monkeypatch):
    monkeypatch.setenv("LIGHTNING_DUFP_CACHE", str(tmp_path))
    monkeypatch.setattr(limits, "memory_bytes", lambda: 1000)
    monkeypatch.setattr(limits, "_SMALL_BYTES", 0)
    ranker = DuFP().fit(*TRAIN)
    assert file_behind(bank_of(ranker).layers[0]).startswith(str(tmp_path))
    assert not list(tmp_path.iterdir())
    assert_matches(ranker.rank(*POOL), reference.dufp(*TRAIN, *POOL))


def test_a_bank_that_fits_on_no_disk_is_refused_before_it_is_read():
    with pytest.raises(DuFPError, match=r"LIGHTNING_DUFP_CACHE.*max_per_class"):
        limits.require_room(10**12, [16_000], 4)


def test_a_disk_that_fills_up_leaves_no_scratch_file(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setenv("LIGHTNING_DUFP_CACHE", str(tmp_path))
    monkeypatch.setattr("os.posix_fallocate", full, raising=False)
    assert scratch.ScratchFile.create([scratch.Spec((9, 9), torch.float32)]) is None
    assert not list(tmp_path.iterdir())


def test_a_shared_bank_allows_only_small_copies():
    rows = torch.zeros(4, 4)
    assert limits.may_copy(rows, 100 << 20)
    assert not limits.may_copy(rows, 1 << 50)
    scratch.mark_shared(rows)
    assert limits.may_copy(rows[1:], 1 << 20)
    assert not limits.may_copy(rows[1:], 100 << 20)
