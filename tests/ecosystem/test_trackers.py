"""What arrives in Weights & Biases (offline) and in MLflow (a local folder). Nothing is sent anywhere."""

import pytest
from PIL import Image
from pytorch_lightning.loggers import MLFlowLogger, WandbLogger

from lightning_dufp import DuFPCallback
from tests.toys import POOL, Net, fit, loader, make_trainer

pytestmark = pytest.mark.filterwarnings("error:DuFP could not")


@pytest.fixture(autouse=True, scope="module")
def _no_telemetry(tmp_path_factory):
    home = str(tmp_path_factory.mktemp("wandb"))
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {
            "WANDB_MODE": "offline",
            "WANDB_ERROR_REPORTING": "false",
            "WANDB_CONSOLE": "off",
            **dict.fromkeys(("WANDB_CACHE_DIR", "WANDB_CONFIG_DIR", "WANDB_DATA_DIR"), home),
            "MLFLOW_DISABLE_TELEMETRY": "true",
            "MLFLOW_ALLOW_FILE_STORE": "true",
            "DO_NOT_TRACK": "true",
        }.items():
            patch.setenv(name, value)
        yield


def rank(folder, logger, preview):
    trainer = make_trainer(folder, dufp := DuFPCallback(preview=preview), logger=logger)
    trainer.predict(fit(trainer, Net()), loader(*POOL))
    return dufp.ranking


@pytest.mark.parametrize("kind", ["images", "texts"])
def test_weights_and_biases(tmp_path, kind):
    import wandb

    settings = wandb.Settings(x_disable_stats=True, x_disable_meta=True, x_disable_machine_info=True, disable_git=True)
    logger = WandbLogger(save_dir=tmp_path, offline=True, settings=settings)
    try:
        ranking = rank(tmp_path, logger, lambda item: item[0].repeat(8, 1) if kind == "images" else "hello")
    finally:
        wandb.finish()
    (run,) = tmp_path.glob("wandb/offline-run-*")
    record = next(run.glob("*.wandb")).read_bytes()
    assert b"dufp/predict/apfd" in record
    assert repr(ranking.evaluate(POOL[1])["apfd"]).encode() in record
    cards = {path.name.split("_")[0]: path for path in run.glob("files/media/*/DuFP summary (predict)/*")}
    assert set(cards) == {"1 overview", "2 faults found", "3 top suspects"}
    assert (0, 114, 178) in dict(map(reversed, Image.open(cards["2 faults found"]).convert("RGB").getcolors()))
    if kind == "texts":
        assert f"#{ranking.order[0]} " in cards["3 top suspects"].read_text()


def test_mlflow(tmp_path):
    logger = MLFlowLogger(tracking_uri=(tmp_path / "mlruns").as_uri())
    ranking = rank(tmp_path, logger, lambda item: item[0].repeat(8, 1))
    apfd = ranking.evaluate(POOL[1])["apfd"]
    assert logger.experiment.get_run(logger.run_id).data.metrics["dufp/predict/apfd"] == pytest.approx(apfd)
    (folder,) = tmp_path.glob("mlruns/**/artifacts/dufp/predict")
    assert f"| DuFP | {apfd:.3f} |" in (folder / "overview.md").read_text()
    assert {path.stem for path in folder.glob("*.png")} == {"ambiguity_vs_atypicality", "fault_detection", "suspects"}
