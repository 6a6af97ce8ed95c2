import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from pytorch_lightning.strategies import DeepSpeedStrategy, FSDPStrategy

from lightning_dufp import DuFPCallback, DuFPError, DuFPWarning
from tests.conftest import SEARCH_PATH
from tests.toys import Net, make_trainer

CASES = Path(__file__).with_name("ddp_cases.py")
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses fork and the loopback interface's Linux name")
LOOPBACK = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}


@pytest.mark.parametrize("processes", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_ddp_equals_one_process(tmp_path, python, processes):
    python(CASES, "all", "ddp", processes, **LOOPBACK)
    assert len(list(tmp_path.glob("passed-*"))) == processes


@pytest.mark.parametrize("processes", [2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize("strategy", [pytest.param("ddp_spawn", marks=pytest.mark.slow), "ddp_notebook"])
def test_the_ranking_reaches_the_main_process(tmp_path, python, strategy, processes):
    (scratch := tmp_path / "scratch").mkdir()
    python(CASES, "spawned", strategy, processes, TMPDIR=str(scratch), **LOOPBACK)
    assert len(list(tmp_path.glob("passed-*"))) == 1
    assert not list(scratch.glob("lightning-dufp-*"))


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["ddp", "ddp_notebook"])
def test_an_error_on_one_process_ends_all(tmp_path, python, strategy):
    assert "16 inputs gave 32 rows" in python(CASES, "failure", strategy, 2, ok=False, **LOOPBACK).stderr
    assert not list(tmp_path.rglob("ranking.csv"))


@pytest.mark.slow
def test_two_nodes_with_no_shared_disk(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        shared = LOOPBACK | {"MASTER_PORT": str(probe.getsockname()[1]), "PYTHONPATH": SEARCH_PATH}
    folders, nodes = [tmp_path / "first", tmp_path / "second"], []
    try:
        for rank, folder in enumerate(folders):
            folder.mkdir()
            command = [sys.executable, CASES, "nodes", "ddp", "1", "2"]
            nodes.append(subprocess.Popen(command, cwd=folder, env=os.environ | shared | {"NODE_RANK": str(rank)}))
        assert [node.wait(300) for node in nodes] == [0, 0]
    finally:
        for node in nodes:
            node.kill()
    assert list(folders[0].rglob("bank.safetensors"))
    assert [path.name[:6] for path in folders[1].iterdir()] == ["passed"]


@pytest.mark.parametrize("kind", [FSDPStrategy, DeepSpeedStrategy])
def test_sharded_strategies_are_refused_at_setup(tmp_path, kind):
    trainer = make_trainer(tmp_path, dufp := DuFPCallback())
    trainer._accelerator_connector.strategy = object.__new__(kind)  # Lightning builds neither without a GPU.
    trainer.strategy.cluster_environment = None
    with pytest.raises(DuFPError, match=f"{kind.__name__}.*from the checkpoint"):
        dufp.setup(trainer, Net(), "predict")
    with pytest.warns(DuFPWarning, match=f"{kind.__name__}.*from the checkpoint"):
        dufp.setup(trainer, Net(), "fit")
