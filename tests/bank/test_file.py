import json
import sys
from pathlib import Path

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from lightning_dufp import DuFP, DuFPError, bank_info
from tests import reference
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
    mappings = [
        line.split()[0].split("-") for line in Path("/proc/self/maps").read_text().splitlines() if str(path) in line
    ]
    assert any(int(start, 16) <= ranker._bank.layers[0].data_ptr() < int(end, 16) for start, end in mappings)
    ranker.save(path)
    assert torch.equal(ranker.rank(*POOL).score, DuFP.load(path).rank(*POOL).score)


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
