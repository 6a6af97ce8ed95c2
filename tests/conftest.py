import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
from hypothesis import settings

ROOT = Path(__file__).parent.parent
SEARCH_PATH = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))

os.environ.setdefault("HF_HUB_OFFLINE", "1")
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _seeded():
    """``seed_everything`` leaves its seed in the environment, from where it would reseed later tests' processes."""
    torch.manual_seed(0)
    with mock.patch.dict(os.environ):
        os.environ.pop("PL_GLOBAL_SEED", None)
        yield


@pytest.fixture(autouse=True, scope="session")
def _own_home(tmp_path_factory):
    folders = {f"LIGHTNING_DUFP_{name}": str(tmp_path_factory.mktemp(name.lower())) for name in ("CACHE", "HOME")}
    with mock.patch.dict(os.environ, folders):
        yield


@pytest.fixture
def real_data():
    """Give the path of a data set under $DUFP_TEST_DATA, or skip."""

    def find(name):
        path = Path(os.environ.get("DUFP_TEST_DATA", ROOT / "data")) / name
        if not path.exists():
            pytest.skip(f"set DUFP_TEST_DATA to a folder that holds {name}")
        return path

    return find


@pytest.fixture
def python(tmp_path):
    """Run Python in a new process, in the test's folder."""

    def run(*arguments, ok=True, **variables):
        environment = os.environ | {"PYTHONPATH": SEARCH_PATH} | variables
        command = [sys.executable, *map(str, arguments)]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=400)
        assert (done.returncode == 0) == ok, done.stdout[-3000:] + done.stderr[-6000:]
        return done

    return run


@pytest.fixture(autouse=True)
def _compilation_stays_on():
    """Captured steps switch ``torch.compile`` off for the whole process, and must always switch it back."""
    yield
    if (frames := sys.modules.get("torch._dynamo.eval_frame")) is not None:
        stance = frames._stance.stance
        torch.compiler.set_stance("default")
        assert stance == "default"
