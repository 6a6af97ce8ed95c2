import pytest
import torch

from tests.devices.pretend import pretend

REAL = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}


@pytest.fixture(params=["pretended cuda", "pretended mps", *(f"real {kind}" for kind in REAL if REAL[kind])])
def device(request):
    """The last device of its kind, so that nothing can rely on the current one."""
    how, kind = request.param.split()
    if how == "real":
        yield torch.device(kind, torch.cuda.device_count() - 1 if kind == "cuda" else 0)
    else:
        with pretend(kind) as gpu:
            yield torch.device(kind, gpu.count - 1)


@pytest.fixture
def deterministic():
    """What ``Trainer(deterministic=True)`` sets."""
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)
