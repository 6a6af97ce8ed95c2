"""The pretended device must fail what a real one fails, or the other tests here prove nothing."""

from contextlib import suppress

import pytest
import torch
import torch.nn.functional as F

from tests.devices.pretend import pretend


@pytest.mark.parametrize(
    ("kind", "fault", "message"),
    [
        ("cuda", lambda x: x + torch.ones(7), "same device"),
        ("cuda", lambda x: torch.cat([x, torch.ones(1, 7)]), "same device"),
        ("cuda", lambda x: x @ x.to("cuda:1").T, "same device"),
        ("cuda", lambda x: torch.ones(9)[x[0].long()], "same device"),
        ("cuda", lambda x: x.index_select(0, torch.arange(2)), "same device"),
        ("cuda", lambda x: torch.zeros(()).add_(x.sum()), "same device"),
        ("cuda", lambda x: x.numpy(), "numpy"),
        ("cuda", lambda x: x.long() @ x.long().T, "not implemented"),
        ("cuda", lambda x: x.kthvalue(2), "deterministic"),
        ("cuda", lambda x: x.cumsum(0), "deterministic"),
        ("cuda", lambda x: torch.randn(3, device=x.device, generator=torch.Generator()), "generator"),
        ("mps", lambda x: x.double(), "float64"),
        ("mps", lambda x: x.to("cpu", torch.float64), "float64"),
        ("mps", lambda x: torch.ones(2, dtype=torch.float64).to(x.device), "float64"),
        ("mps", lambda x: F.adaptive_avg_pool2d(x[None], 2), "divisible"),
    ],
)
def test_broken_rules_raise(kind, fault, message, deterministic):
    with pytest.raises((RuntimeError, TypeError), match=message), pretend(kind):
        fault(torch.ones(4, 7, device=kind))


def test_a_swallowed_error_still_fails_the_test():
    with pytest.raises(AssertionError, match="swallowed"), pretend("mps"), suppress(TypeError):
        torch.ones(3, device="mps").double()


def test_what_a_real_device_allows(device):
    x = torch.arange(6.0).view(3, 2).to(device)
    assert (x[torch.tensor([2, 0])] * torch.tensor(2.0)).device == device
    host = torch.zeros(3, 2)
    host[:2] = x[1:]
    assert host.is_cpu
    assert host.tolist() == [[2, 3], [4, 5], [0, 0]]
    assert x.cpu().double().numpy().sum() == 15


def test_memory_runs_out_and_comes_back():
    with pretend(memory=1000):
        held = torch.zeros(200, device="cuda")
        assert torch.cuda.mem_get_info(0) == (200, 1000)
        with pytest.raises(torch.OutOfMemoryError):
            held + 1
        del held
        assert torch.zeros(250, device="cuda").is_cuda
