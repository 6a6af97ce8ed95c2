"""Against a real S3 client, s3fs, and moto's server on this machine."""

import csv
import io
import shutil
from unittest import mock

import fsspec
import pytest
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger

from lightning_dufp import DuFP, DuFPCallback, DuFPWarning, Ranking, Review, bank_info, files
from lightning_dufp.cli import main
from tests import reference
from tests.files.test_places import write
from tests.toys import POOL, TRAIN, Net, assert_matches, expected, fit, loader, make_trainer


def on_another_machine():
    shutil.rmtree(files.cache_folder())


@pytest.fixture
def downloads(bucket):
    system = fsspec.filesystem("s3")
    with mock.patch.object(system, "get_file", wraps=system.get_file) as spy:
        yield lambda: sum(call.args[0].endswith("bank.safetensors") for call in spy.call_args_list)


def test_folders_and_files(bucket):
    path = files.join(bucket, "run [1]", "dufp", "ranking.csv")
    assert not files.exists(path)
    assert not files.exists("s3://no-such-bucket/ranking.csv")
    write(path)
    assert files.glob(files.join(bucket, "run [1]"), "*/*.csv") == [path]
    assert (files.is_dir(files.parent(path)), files.read_bytes(path)) == (True, b"text")
    assert files.modified(path) > 0
    files.remove(path)
    assert files.glob(bucket, "**/*") == []
    with pytest.raises(OSError, match="no-such-bucket"):
        write("s3://no-such-bucket/ranking.csv")


def test_a_bank_is_fetched_once_until_it_changes(downloads, bucket):
    path = f"{bucket}/bank.safetensors"
    DuFP().fit(*TRAIN).save(path)
    on_another_machine()
    assert (bank_info(path)["inputs"], downloads()) == (203, 0)
    for _ in range(2):
        assert_matches(DuFP.load(path).rank(*POOL), reference.dufp(*TRAIN, *POOL))
    assert downloads() == 1

    DuFP().fit(-TRAIN[0], TRAIN[1]).save(other := files.cache_folder() / "other")
    fsspec.filesystem("s3", skip_instance_cache=True).put_file(str(other), path)  # The same size, by another client.
    assert_matches(DuFP.load(path).rank(*POOL), reference.dufp(-TRAIN[0], TRAIN[1], *POOL))


@pytest.mark.filterwarnings("ignore:.*drift")
def test_fit_then_predict_from_the_checkpoint_then_select(downloads, bucket):
    saver, logger = ModelCheckpoint(), CSVLogger(bucket, flush_logs_every_n_steps=1000)
    model = fit(make_trainer(bucket, DuFPCallback(), saver, logger=logger, enable_checkpointing=True), Net())
    assert saver.best_model_path.startswith("s3://")
    on_another_machine()

    dufp = DuFPCallback()
    later = make_trainer(bucket, dufp, logger=CSVLogger(bucket))
    later.predict(Net(seed=1), loader(POOL[0]), ckpt_path=saver.best_model_path)
    assert_matches(dufp.ranking, expected(model))
    assert downloads() == 1

    (ranking,) = files.glob(bucket, "**/ranking.csv")
    for source in (ranking, files.parent(ranking)):
        assert main(["select", source, "-n", "5", "-o", f"{bucket}/sheet.csv"]) == 0
        sheet = csv.DictReader(io.StringIO(files.read_bytes(f"{bucket}/sheet.csv").decode("utf-8-sig")))
        assert [int(row["index"]) for row in sheet] == dufp.ranking.top(5).tolist()


def test_labels_stay_on_a_disk_until_they_are_copied_back(bucket, tmp_path, monkeypatch):
    DuFP().fit(*TRAIN).rank(*POOL).save(f"{bucket}/dufp/ranking.csv")
    review = Review.open(f"{bucket}/dufp")
    review.add([3, 5], [1, 2])
    assert review.store_path.is_relative_to(tmp_path / "home")
    assert review.copy_back() == f"{bucket}/dufp/labels.sqlite"
    monkeypatch.setenv("LIGHTNING_DUFP_HOME", str(tmp_path / "another home"))
    assert Review.open(f"{bucket}/dufp").labels[[3, 4, 5]].tolist() == [1, -1, 2]


@pytest.mark.filterwarnings("ignore:.*drift")
def test_a_failed_upload_keeps_the_earlier_file_and_the_result(bucket, tmp_path):
    trainer = make_trainer(tmp_path, dufp := DuFPCallback(dirpath=bucket))
    model = fit(trainer, Net())
    trainer.predict(model, loader(POOL[0][:50]))
    with (
        mock.patch.object(fsspec.filesystem("s3"), "put_file", side_effect=RuntimeError("ExpiredToken")),
        pytest.warns(DuFPWarning, match="ExpiredToken"),
    ):
        trainer.predict(model, loader(POOL[0]))
    assert_matches(dufp.ranking, expected(model))
    assert len(Ranking.load(f"{bucket}/ranking.csv")) == 50
