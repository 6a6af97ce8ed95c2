from itertools import permutations

import numpy as np
import pytest
import torch
from dnn_tip.apfd import apfd_from_order
from hypothesis import given
from hypothesis import strategies as st
from torchmetrics import MetricCollection

from lightning_dufp import APFD, TRC, DuFPError, DuFPWarning
from lightning_dufp.metrics import apfd, trc
from tests import reference
from tests.toys import VAL, Net, loader, make_trainer

SCORES = torch.randperm(200, generator=torch.Generator().manual_seed(0)).float()
FAULTS = (SCORES + 150 * torch.rand(200, generator=torch.Generator().manual_seed(1))) > 230
IN_ORDER = FAULTS[SCORES.argsort(descending=True)]


@pytest.mark.parametrize(
    ("name", "count", "known"), [("cifar10", 706, 0.894638), ("mnist", 87, 0.974234), ("imdb", 2606, 0.799333)]
)
def test_known_values(real_data, name, count, known):
    folder = real_data("saved_predictions")
    p = np.load(folder / f"{name}_test_set_pyx.npy").astype(np.float64)
    faults = p.argmax(1) != np.load(folder / f"{name}_test_set_original_labels.npy")
    assert faults.sum() == count
    assert float(apfd(1 - (p**2).sum(1), faults)) == pytest.approx(known, abs=1e-6)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64, torch.int64])
def test_agrees_with_dnn_tip(dtype):
    want = apfd_from_order(FAULTS.numpy(), SCORES.argsort(descending=True).numpy())
    assert float(apfd(SCORES.to(dtype), FAULTS)) == pytest.approx(want, abs=1e-12)


@pytest.mark.parametrize(("budget", "count"), [(1, 1), (1.0, 200), (0.07, 14), (0.001, 1), (90, 90), (999, 200)])
def test_trc_budgets(budget, count):
    assert float(trc(SCORES, FAULTS, budget)) == pytest.approx(reference.trc(IN_ORDER, count))


@given(
    st.lists(st.tuples(st.sampled_from([0.0, 1.0, np.inf]), st.booleans()), min_size=1, max_size=5), st.integers(1, 6)
)
def test_ties_give_the_mean_over_all_orders(rows, budget):
    rows = [*rows, (1.0, True)]
    orders = [[fault for _, fault in sorted(order, key=lambda row: -row[0])] for order in permutations(rows)]
    scores, faults = zip(*rows, strict=True)
    assert float(apfd(scores, faults)) == pytest.approx(np.mean([reference.apfd(order) for order in orders]))
    assert float(trc(scores, faults, budget)) == pytest.approx(np.mean([reference.trc(o, budget) for o in orders]))


def test_collection_keeps_budgets_apart():
    metrics = MetricCollection({"apfd": APFD(), "few": TRC(10), "many": TRC(0.5)})
    for _ in range(2):
        metrics.reset()
        for scores, faults in zip(SCORES.split(64), FAULTS.split(64), strict=True):
            metrics.update(scores, faults)
        want = {
            "apfd": reference.apfd(IN_ORDER),
            "few": reference.trc(IN_ORDER, 10),
            "many": reference.trc(IN_ORDER, 100),
        }
        assert {name: float(value) for name, value in metrics.compute().items()} == pytest.approx(want)


def test_self_log(tmp_path):
    class Logging(Net):
        def __init__(self):
            super().__init__()
            self.apfd, self.trc = APFD(), TRC(20)

        def validation_step(self, batch, batch_idx):
            for name in ("apfd", "trc"):
                getattr(self, name).update(batch[0][:, 0], batch[1] == 0)
                self.log(name, getattr(self, name))

    (logged,) = make_trainer(tmp_path).validate(Logging(), loader(*VAL), verbose=False)
    faults = (VAL[1] == 0)[VAL[0][:, 0].argsort(descending=True)]
    assert logged == pytest.approx({"apfd": reference.apfd(faults), "trc": reference.trc(faults, 20)})


@pytest.mark.parametrize("kind", [APFD, TRC])
def test_no_fault_is_nan(kind):
    with pytest.warns(DuFPWarning, match="no fault"):
        assert kind()(SCORES, FAULTS & False).isnan()


@pytest.mark.parametrize("kind", [APFD, TRC])
def test_plot_shows_the_value(kind):
    pytest.importorskip("matplotlib").use("Agg")
    metric = kind()
    metric.update(SCORES, FAULTS)
    assert metric.plot()[1].lines[0].get_ydata()[0] == pytest.approx(float(metric.compute()))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: apfd(SCORES, FAULTS[:5]), "shape"),
        (lambda: apfd(SCORES * torch.nan, FAULTS), "NaN"),
        (lambda: apfd(FAULTS, SCORES), "only 0 and 1"),
        *((lambda budget=budget: TRC(budget), "count") for budget in (0, 1.5, True, "10%")),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(DuFPError, match=message):
        call()
