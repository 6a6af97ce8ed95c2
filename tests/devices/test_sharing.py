import sys
from pathlib import Path

import pytest

from lightning_dufp import DuFP, DuFPCallback
from lightning_dufp.bank import limits, spool
from lightning_dufp.bank.file import load_bank
from lightning_dufp.capture import collect
from lightning_dufp.rankers.driver import bank_of
from tests.bank.mapped import file_behind
from tests.toys import POOL, TRAIN, Net, assert_matches, expected, fit, loader, make_trainer

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

CAPPED = """
import re, resource, torch
from lightning_dufp import DuFP

pool, predicted = torch.randn(40, 2048), torch.arange(40) % 4
DuFP().fit(torch.rand(50_000, 2048), torch.arange(50_000) % 4).save("bank")
wanted = DuFP.load("bank").rank(pool, predicted).score
held = 1024 * int(re.findall(r"VmData:\\s*(\\d+)", open("/proc/self/status").read())[0])
resource.setrlimit(resource.RLIMIT_DATA, (held + 50_000 * 2048 * 2,) * 2)
ranker = DuFP.load("bank")
ranker.save("bank")
print(torch.allclose(ranker.rank(pool, predicted).score, wanted, atol=1e-6))
"""


@pytest.mark.slow
def test_a_machines_processes_map_one_file(tmp_path, python):
    (scratch := tmp_path / "scratch").mkdir()
    loopback = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    python(Path(__file__).with_name("shared_bank.py"), LIGHTNING_DUFP_CACHE=str(scratch), **loopback)
    assert (tmp_path / "passed-0").exists()
    assert not list(scratch.iterdir())


@pytest.mark.slow
def test_a_saved_bank_under_a_cap_of_half_its_size(python, tmp_path):
    assert python("-c", CAPPED).stdout == "True\n"
    (tmp_path / "bank").unlink()


@pytest.mark.filterwarnings("ignore:.*drift")
def test_the_callback_builds_a_bank_beyond_memory(tmp_path, monkeypatch):
    for module, name in ((limits, "_SMALL_BYTES"), (spool, "_HELD_BYTES"), (collect, "_CHUNK_BYTES")):
        monkeypatch.setattr(module, name, 1000)
    monkeypatch.setattr(limits, "memory_bytes", lambda: 5000)
    trainer = make_trainer(tmp_path, dufp := DuFPCallback())
    trainer.predict(model := fit(trainer, Net()), loader(POOL[0]))
    assert file_behind(bank_of(dufp.ranker).layers[0]).endswith("(deleted)")
    assert_matches(dufp.ranking, expected(model))


def test_a_half_bank_keeps_the_raw_lengths(tmp_path):
    dufp, model = DuFPCallback(DuFP(half=True), reference=loader(*TRAIN)), Net().eval()
    make_trainer(tmp_path, dufp).predict(model, loader(POOL[0]))
    bank = load_bank(dufp.bank_path)[0]
    assert (bank.layers[0] * bank.norms[0][:, None] - model.body(TRAIN[0][bank.positions])).abs().max() < 5e-3
