"""A real Trainer on a GPU: fit, validation, checkpoints and predict."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from lightning_dufp import DuFP, DuFPCallback, DuFPError, FusedDuFP, Review, bank_info
from lightning_dufp.rankers import DeepGini
from tests.devices.pretend import pretend
from tests.toys import POOL, TRAIN, Data, Net, assert_matches, blobs, expected, fit, loader, make_trainer

pytestmark = pytest.mark.filterwarnings("error::lightning_dufp.DuFPWarning", "ignore:.*drift")


def trainer_on(device, folder, *callbacks, **options):
    devices = [device.index] if device.type == "cuda" else 1
    return make_trainer(folder, *callbacks, accelerator=device.type, devices=devices, **options)


def verdicts(ranking):
    return {name: check.verdict for name, check in ranking.checks.items()}


def test_fit_then_predict_from_the_checkpoint_then_review(device, tmp_path, deterministic):
    first = trainer_on(device, tmp_path, DuFPCallback(), enable_checkpointing=True, deterministic=True)
    model, dufp = fit(first, Net()), DuFPCallback(keep_features=True)
    later = trainer_on(device, tmp_path, dufp, deterministic=True)
    later.predict(Net(seed=1), loader(*POOL, shuffle=True), ckpt_path=first.checkpoint_callback.best_model_path)
    assert_matches(dufp.ranking, expected(model))
    assert dufp.ranking.fault_probability is not None
    assert Review.open(tmp_path / "dufp").next(5).tolist() == dufp.ranking.top(5).tolist()


@pytest.mark.parametrize(("reference", "rows"), [("train_epoch", 203), ("validation", 131)])
def test_a_bank_that_is_captured_from_lightnings_own_loops(device, tmp_path, reference, rows):
    dufp = DuFPCallback(DuFP(half=True), compare=[DeepGini()], reference=reference)
    trainer = trainer_on(device, tmp_path, dufp)
    trainer.test(fit(trainer, Net()), loader(*POOL), verbose=False)
    trainer.predict(trainer.lightning_module, loader(POOL[0]))
    assert (bank_info(dufp.bank_path)["inputs"], len(dufp.ranking)) == (rows, 101)


@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true"])
def test_low_precision(device, tmp_path, precision):
    model, dufp = fit(make_trainer(tmp_path / "host"), Net()), DuFPCallback(reference=loader(*TRAIN))
    wanted = torch.from_numpy(expected(model).score)
    trainer_on(device, tmp_path, dufp, precision=precision).predict(model, loader(*POOL))
    assert torch.corrcoef(torch.stack([dufp.ranking.score, wanted]))[0, 1] > 0.98


class OddMaps(Net):
    """Maps of 7 x 7, which Apple's GPUs cannot pool to 2 x 2 or 4 x 4."""

    def __init__(self):
        super().__init__()
        maps = [nn.Linear(8, 49), nn.Unflatten(1, (1, 7, 7)), nn.Conv2d(1, 6, 3, padding=1), nn.Tanh()]
        self.body = nn.Sequential(*maps, nn.Conv2d(6, 6, 3), nn.Tanh(), nn.Flatten(), nn.Linear(150, 12), nn.Tanh())


class PooledHead(Net):
    def __init__(self):
        super().__init__()
        self.head = nn.Conv2d(3, 4, 1)

    def forward(self, x):
        return self.head(self.body(x).view(-1, 3, 2, 2)).mean((2, 3))


class Probabilities(Net):
    def forward(self, x):
        return super().forward(x).softmax(1)

    def training_step(self, batch, batch_idx):
        return F.nll_loss(self(batch[0]).log(), batch[1])


@pytest.mark.parametrize(("kind", "ranker"), [(OddMaps, FusedDuFP), (PooledHead, DuFP), (Probabilities, DuFP)])
def test_models_whose_features_need_more_than_a_hook(device, tmp_path, kind, ranker):
    """The same weights give the same ranking on the CPU, and no check that runs there is given up."""
    model, on_gpu, on_host = fit(make_trainer(tmp_path), kind()), DuFPCallback(ranker()), DuFPCallback(ranker())
    trainer_on(device, tmp_path / "gpu", on_gpu).predict(model, datamodule=Data())
    make_trainer(tmp_path / "host", on_host).predict(model, datamodule=Data())
    torch.testing.assert_close(on_gpu.ranking.score, on_host.ranking.score, atol=1e-3, rtol=0)
    assert verdicts(on_gpu.ranking) == verdicts(on_host.ranking)


def test_the_guard_on_predictions_stays_on(device, tmp_path):
    class Contradicting(Net):
        def predict_step(self, batch, batch_idx):
            return (self(batch[0]).argmax(1) + 1) % 4

    trainer = trainer_on(device, tmp_path, DuFPCallback())
    model = fit(trainer, Contradicting())
    with pytest.raises(DuFPError, match="returns another class"):
        trainer.predict(model, loader(POOL[0]))


@pytest.mark.filterwarnings("ignore::lightning_dufp.DuFPWarning")
@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_waits_for_each_pool_batch_are_few_whatever_the_classes(kind, tmp_path):
    def waits(classes, batches):
        with pretend(kind) as gpu:
            dufp, model = DuFPCallback(reference=loader(*blobs(2000, 0, classes), batch_size=500)), Net(classes)
            trainer = trainer_on(gpu.device, tmp_path / f"{classes}-{batches}", dufp)
            trainer.predict(model, loader(blobs(16 * batches, 1, classes)[0]))
        return gpu.syncs

    few, many = ((waits(classes, 40) - waits(classes, 20)) for classes in (4, 100))
    assert many.total() <= few.total() + 4
    assert many.total() / 20 <= 2, many
