"""Each ranker gives on a GPU what it gives on the CPU, where other tests compare it with a reference."""

import pytest
import torch

from lightning_dufp import DuFP, FusedDuFP, rankers
from tests import reference
from tests.devices.pretend import pretend
from tests.search.pretend_faiss import pretend_faiss
from tests.toys import assert_matches, blobs

pytestmark = pytest.mark.filterwarnings("ignore::lightning_dufp.DuFPWarning")
SHIPPED = [getattr(rankers, name) for name in rankers.__all__ if not name.endswith("Ranker")]
RANKERS = {kind.__name__: kind for kind in SHIPPED if isinstance(kind, type) and issubclass(kind, rankers.Ranker)} | {
    "tuned": lambda: DuFP("auto", "auto"),
    "half and capped": lambda: DuFP(half=True, max_per_class=50),
    "kde": lambda: DuFP(density="kde"),
    "gmm": lambda: DuFP(density="gmm"),
}


def problem(rows, seed, classes=5, width=24):
    """Two layers, the logits of a nearest-centre classifier, and the labels."""
    features, labels = blobs(rows, seed, classes, width, noise=2.5)
    centres, names = blobs(50 * classes, 0, classes, width, noise=0)
    centres = torch.zeros(classes, width).index_copy(0, names, centres)
    return [features, features[:, :10].tanh()], -torch.cdist(features, centres), labels


def on(device, layers, *others):
    return [layer.to(device) for layer in layers], *(x.to(device) for x in others)


def ranked(ranker, device, bank, validation, pool):
    layers, _, labels = on(device, *bank)
    return ranker.fit(layers, labels).calibrate(*on(device, *validation)).rank(*on(device, *pool)[:2])


def assert_same(found, wanted):
    assert found.score.is_cpu
    torch.testing.assert_close(found.score, wanted.score, atol=1e-4, rtol=0)
    torch.testing.assert_close(found.fault_probability, wanted.fault_probability, atol=1e-3, rtol=0)
    assert torch.equal(found.prediction, wanted.prediction)


@pytest.mark.parametrize("name", RANKERS)
def test_every_ranker(name, device, deterministic):
    data = bank, _, pool = problem(400, 0), problem(200, 1), problem(90, 2)
    pool[0][0][:3] = bank[0][0][:3]  # Duplicates, a zero row and a broken one each take a path of their own.
    pool[0][0][3] *= name == "DATIS"  # It looks at its neighbours' labels, and for a zero row all neighbours tie.
    pool[0][0][4, 0] = torch.nan
    assert_same(ranked(RANKERS[name](), device, *data), ranked(RANKERS[name](), "cpu", *data))


@pytest.mark.parametrize("name", ["DuFP", "FusedDuFP", "DATIS"])
def test_through_the_gpu_build_of_faiss(name):
    data = problem(4000, 0), problem(200, 1), problem(300, 2)
    with pretend(), pretend_faiss() as faiss:
        found = ranked(RANKERS[name](), "cuda:1", *data)
    assert {job.device for job in faiss.jobs} == {1}
    assert len(faiss.jobs) > 1  # The first is the trial against torch.
    assert_same(found, ranked(RANKERS[name](), "cpu", *data))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_inputs_in_low_precision_and_on_different_devices(device, dtype):
    (features, labels), (pool, predicted) = blobs(300, 0), blobs(80, 1)
    features, pool = features.to(dtype), pool.to(dtype)
    wanted = reference.dufp(features.float(), labels, pool.float(), predicted)
    assert_matches(DuFP().fit(features.to(device), labels).rank(pool.to(device), predicted), wanted)
    assert_matches(DuFP().fit(features, labels.to(device)).rank(pool, predicted.to(device)), wanted)


@pytest.mark.parametrize(("rows", "classes", "width"), [(20_000, 10, 12), (6_000, 300, 64), (6_000, 6, 600)])
@pytest.mark.parametrize("kind", [DuFP, FusedDuFP])
def test_problems_that_are_large_enough_for_the_fast_paths(kind, rows, classes, width, device, deterministic):
    (layers, _, labels), pool = problem(rows, 0, classes, width), problem(1200, 1, classes, width)[:2]
    ranker = kind().fit(layers, labels)
    assert_same(ranker.rank(*on(device, *pool)), ranker.rank(*pool))


@pytest.mark.parametrize("kind", ["cuda", "mps"])
@pytest.mark.parametrize("name", ["DuFP", "FusedDuFP", "DATIS"])
def test_a_bank_that_is_too_large_for_the_device(kind, name):
    (layers, _, labels), pool = problem(30_000, 0, width=256), problem(50, 1, width=256)[:2]
    ranker = RANKERS[name]().fit(layers, labels)
    with pretend(kind, memory=layers[0].nbytes // 2) as gpu:
        found = ranker.rank(*on(gpu.device, *pool))
    assert_same(found, ranker.rank(*pool))


def test_one_ranker_serves_two_devices_and_touches_no_other():
    bank, pool = blobs(300, 0), blobs(80, 1)
    ranker = DuFP().fit(*bank)
    with pretend() as gpu:
        assert_matches(ranker.rank(*(x.to("cuda:1") for x in pool)), reference.dufp(*bank, *pool))
        assert list(gpu.peak) == [torch.device("cuda", 1)]
        assert gpu.peak[torch.device("cuda", 1)] > bank[0].nbytes
        assert_matches(ranker.rank(*(x.to("cuda:0") for x in pool)), reference.dufp(*bank, *pool))


@pytest.mark.parametrize("kind", ["cuda", "mps"])
@pytest.mark.parametrize("name", ["DuFP", "FusedDuFP", "DATIS", "NNS", "DeepGini"])
def test_waits_for_the_device_do_not_grow_with_the_classes(kind, name):
    def waits(classes):
        (layers, _, labels), pool = problem(6000, 0, classes), problem(600, 1, classes)[:2]
        ranker = RANKERS[name]().fit(layers, labels)
        with pretend(kind) as gpu:
            ranker.rank(*(pool := on(gpu.device, *pool)))
            gpu.syncs.clear()
            ranker.rank(*pool)
        return gpu.syncs

    few, many = waits(5), waits(200)
    assert 0 < many.total() <= min(few.total() + 4, 40), many


def test_a_host_tensor_in_the_search_fails_these_tests(monkeypatch):
    """No test on a CPU can see this slip."""
    bank, pool = blobs(300, 0), blobs(80, 1)
    norms = torch.linalg.vector_norm
    monkeypatch.setattr(torch.linalg, "vector_norm", lambda *args, **kwargs: norms(*args, **kwargs).cpu())
    assert_matches(DuFP().fit(*bank).rank(*pool), reference.dufp(*bank, *pool))
    with pytest.raises((RuntimeError, AssertionError), match="same device"), pretend():
        DuFP().fit(*bank).rank(*(x.to("cuda") for x in pool))
