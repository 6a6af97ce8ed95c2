import json
import sys
from pathlib import Path

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from lightning_dufp import DuFP, DuFPError, bank_info
from lightning_dufp.bank.file import load_bank, save_bank
from lightning_dufp.files import machine
from lightning_dufp.rankers.driver import bank_of
from tests import reference
from tests.bank.mapped import file_behind
from tests.toys import POOL, TRAIN, assert_matches


@pytest.fixture
def path(tmp_path):
    DuFP(alpha=2, lam=0.5).fit(*TRAIN).save(tmp_path / "bank.safetensors")
    return tmp_path / "bank.safetensors"


def test_round_trip_keeps_the_settings(path):
    assert_matches(DuFP.load(path).rank(*POOL), reference.dufp(*TRAIN, *POOL, alpha=2, lam=0.5))
    assert_matches(DuFP.load(path, lam=0).rank(*POOL), reference.dufp(*TRAIN, *POOL, alpha=2, lam=0))
    assert bank_info(path).items() >= {"inputs": 203, "classes": 4, "widths": [8], "dtype": "float32"}.items()


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_loaded_bank_is_memory_mapped_and_survives_saving_over_itself(path):
    ranker = DuFP.load(path)
    assert file_behind(bank_of(ranker).layers[0]) == str(path)
    ranker.save(path)
    assert torch.equal(ranker.rank(*POOL).score, DuFP.load(path).rank(*POOL).score)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_on_windows_the_users_file_is_never_held(path, monkeypatch):
    monkeypatch.setattr(machine, "mapping_locks_files", lambda: True)
    first = DuFP.load(path)
    assert str(path) not in Path("/proc/self/maps").read_text()
    DuFP().fit(*POOL).save(path)
    assert_matches(DuFP.load(path).rank(*TRAIN), reference.dufp(*POOL, *TRAIN))
    assert_matches(first.rank(*POOL), reference.dufp(*TRAIN, *POOL, alpha=2, lam=0.5))


def test_safetensors_reads_what_we_write(path):
    bank, ranker = load_bank(path)
    odd = [torch.ones(3).bool(), torch.randn(3, 5).bfloat16().T, torch.tensor(2.5).double(), torch.zeros(0, 4)]
    bank.probe = {str(i): tensor for i, tensor in enumerate(odd)}
    save_bank(bank, path, ranker)
    theirs = load_file(path)
    torch.testing.assert_close([theirs[f"probe.{i}"] for i in range(4)], odd, rtol=0, atol=0)
    torch.testing.assert_close(load_bank(path)[0].probe, bank.probe, rtol=0, atol=0)
    order = TRAIN[1].argsort(stable=True)
    torch.testing.assert_close(theirs["features.0"] * theirs["norms.0"][:, None], TRAIN[0][order])


def test_a_bank_is_described_without_torch(path, python):
    program = "import sys; from lightning_dufp.bank.header import bank_info as i; print(i(sys.argv[1])['inputs'])"
    assert python("-c", f"{program}; assert 'torch' not in sys.modules", path).stdout == "203\n"


def make_newer(path):
    with safe_open(path, "pt") as file:
        header = json.loads(file.metadata()["lightning_dufp"])
    save_file(
        {k: v.clone() for k, v in load_file(path).items()},
        path,
        {"lightning_dufp": json.dumps(header | {"format": 99})},
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-50]), "truncated"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (lambda path: torch.save({"a": torch.ones(3)}, path), "not a bank"),
        (lambda path: save_file({"weight": torch.ones(3)}, path), "not a bank"),
        (make_newer, "newer bank format 99.*Upgrade"),
        (Path.unlink, "no bank file"),
    ],
)
def test_bad_files(path, spoil, message):
    spoil(path)
    with pytest.raises(DuFPError, match=message):
        DuFP.load(path)
    with pytest.raises(DuFPError, match=message):
        bank_info(path)
