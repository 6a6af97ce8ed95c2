"""The search on a pretended GPU, with torch and with a stand-in for faiss."""

import builtins
import sys
import warnings

import pytest
import torch

from lightning_dufp import DuFPError, DuFPWarning
from lightning_dufp.search import Index, explain_backend
from lightning_dufp.search.backends import choice, faiss_backend, full
from tests.devices.conftest import deterministic, device  # noqa: F401
from tests.devices.pretend import pretend
from tests.search.brute_force import assert_neighbours, assert_rivals, clusters
from tests.search.pretend_faiss import bf_knn, pretend_faiss

PROBLEM = clusters([700, 1, 300, 50], 60, 16)
COLLAPSED = clusters([200, 1, 100], 30, 16, noise=1e-4)
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="faiss serves GPUs only on Linux")


@pytest.fixture(autouse=True)
def unwarned():
    choice.warn_once.cache_clear()


def search(problem, place, backend="auto"):
    index = Index(problem.rows, problem.counts, backend, place)
    assert_rivals(index, problem, place)
    assert_neighbours(index, problem, place)
    return index


@pytest.mark.parametrize("problem", [PROBLEM, COLLAPSED, PROBLEM._replace(rows=PROBLEM.rows.half())])
def test_each_device_equals_brute_force(problem, device, deterministic):  # noqa: F811
    assert search(problem, device, "torch").backend == f"torch on {device}"


@on_linux
@pytest.mark.parametrize("problem", [PROBLEM, COLLAPSED, PROBLEM._replace(rows=PROBLEM.rows.half())])
def test_faiss_reads_our_pointers_on_the_second_device(problem):
    with pretend("cuda"), pretend_faiss() as faiss:
        assert search(problem, "cuda:1").backend == "faiss on cuda:1"
    assert len(faiss.jobs) > len(problem.counts)
    assert {job.device for job in faiss.jobs} == {1}


def test_a_k_beyond_faiss_goes_to_torch():
    problem = clusters([2100, 10], 4, 4, k=faiss_backend.GPU_MAX_K + 1)
    with pretend("cuda"), pretend_faiss() as faiss:
        assert search(problem, "cuda", "faiss").backend == "faiss on cuda:0"
    assert max(job.k for job in faiss.jobs) == 10


@pytest.mark.parametrize("noise", [0.3, 1e-4], ids=["apart", "with near ties"])
def test_the_host_waits_a_few_times_however_many_classes_there_are(noise):
    waits = []
    for classes in (3, 60):
        problem = clusters([20] * classes, 120, 8, noise)
        with pretend("cuda") as gpu:
            index = Index(problem.rows, problem.counts, "torch", "cuda")
            index.predicted_and_rival(problem.queries.to("cuda"), problem.predicted.to("cuda"), problem.ks)
        waits.append(gpu.syncs.total())
    assert 0 < min(waits) <= max(waits) <= 6


@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_a_bank_too_large_for_the_device_visits_it_in_tiles(kind):
    problem = clusters([6000, 4000], 40, 64)
    with pretend(kind, memory=problem.rows.nbytes // 4):
        assert search(problem, kind, "torch").device.type == kind


def test_a_bank_that_fits_leaves_the_device_when_memory_runs_out():
    problem = clusters([3000, 3000], 400, 16)
    with pretend("cuda", memory=3 * problem.rows.nbytes) as gpu:
        index = Index(problem.rows, problem.counts, "torch", "cuda")
        assert_rivals(index, problem)
        assert index.device.type == "cuda"
        assert gpu.used[gpu.device] < problem.rows.nbytes < gpu.peak[gpu.device]


def test_a_full_device_hands_the_search_to_the_cpu():
    with pretend("cuda", memory=100), pytest.warns(DuFPWarning, match="no memory left"):
        assert_rivals(index := Index(PROBLEM.rows, PROBLEM.counts, "torch", "cuda"), PROBLEM)
    assert index.backend == "torch on cpu"


def test_other_errors_of_a_device_are_not_swallowed(monkeypatch):
    monkeypatch.setattr(full.TorchBackend, "nearest", refuse)
    with pretend("cuda"), pytest.raises(RuntimeError, match="cublas"):
        search(PROBLEM, "cuda", "torch")


def refuse(*_):
    raise RuntimeError("cublas failed")


def one_too_few(resources, job):
    job.numVectors -= 9
    bf_knn(resources, job)


def only_the_trial(resources, job):
    (bf_knn if job.dims == 32 else refuse)(resources, job)


@on_linux
@pytest.mark.parametrize(
    ("replaced", "cause"),
    [
        ({"get_num_gpus": lambda: 0}, "does not see"),
        ({"StandardGpuResources": refuse}, "failed on a trial"),
        ({"bfKnn": refuse}, "cublas failed"),
        ({"bfKnn": one_too_few}, "disagreed"),
        ({"bfKnn": only_the_trial}, "goes on with torch"),
    ],
)
def test_a_faiss_that_cannot_serve_the_gpu_gives_one_warning_and_then_torch(replaced, cause):
    with pretend("cuda"), pretend_faiss(**replaced), pytest.warns(DuFPWarning, match=cause) as caught:
        names = [search(PROBLEM, "cuda").backend for _ in range(2)]
    assert names == ["torch on cuda:0"] * 2
    assert len(caught) == 1


@on_linux
@pytest.mark.parametrize("error", [ImportError, OSError, RuntimeError])
def test_a_faiss_that_cannot_load(error, monkeypatch):
    def failing(name, *arguments, real=builtins.__import__, **options):
        if name == "faiss":
            raise error("no libcublas")
        return real(name, *arguments, **options)

    monkeypatch.setattr(builtins, "__import__", failing)
    with pretend("cuda"):
        assert explain_backend("auto", "cuda") == ("torch on cuda:0", "faiss cannot load (no libcublas).", True)
        with pytest.warns(DuFPWarning, match="no libcublas") as caught:
            search(PROBLEM, "cuda")
        with pytest.raises(DuFPError, match="Reinstall faiss"):
            search(PROBLEM, "cuda", "faiss")
    assert len(caught) == 1


@on_linux
@pytest.mark.parametrize(("body", "aborts"), [("import os; os.abort()", True), ("raise ImportError", False)])
def test_a_faiss_that_would_end_the_process_is_tried_in_another(body, aborts, tmp_path, monkeypatch):
    (tmp_path / "faiss.py").write_text(body)
    monkeypatch.chdir(tmp_path)  # For a core dump.
    rehearse = choice._aborts
    with pretend("cuda"), pretend_faiss():
        monkeypatch.syspath_prepend(tmp_path)
        choice._aborts.side_effect = rehearse
        name, reason, is_fault = explain_backend("auto", "cuda")
    assert (name.startswith("torch"), "crashed" in reason, is_fault) == (aborts,) * 3


def test_a_faiss_for_cpus_is_no_fault():
    with pretend("cuda"), pretend_faiss() as faiss, warnings.catch_warnings():
        warnings.simplefilter("error")
        del faiss.StandardGpuResources
        assert search(PROBLEM, "cuda").backend == "torch on cuda:0"
        assert search(PROBLEM, "cuda", "faiss").backend == "faiss on cpu"
    assert explain_backend("auto", torch.device("cpu")) == ("torch on cpu", "torch is the faster on a CPU.", False)
