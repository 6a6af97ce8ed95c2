"""Read back from real event files."""

import html
import io
import re

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from pytorch_lightning.loggers import CSVLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugin_util import markdown_to_safe_html
from torch.utils.data import DataLoader

from lightning_dufp import DuFP, DuFPCallback, DuFPWarning, Ranking
from lightning_dufp.rankers import DATIS, NNS, Entropy
from lightning_dufp.ranking.checks import Check, Verdict
from lightning_dufp.reporting import overview
from lightning_dufp.reporting.results import Results
from tests import reference
from tests.toys import POOL, TRAIN, VAL, Net, blobs, expected, fit, loader, make_trainer, trained


def events(trainer):
    return EventAccumulator(trainer.logger.log_dir, {"scalars": 0}).Reload()


def scalars(trainer):
    found = events(trainer)
    return {tag: found.Scalars(tag)[-1].value for tag in found.Tags()["scalars"]}


def text(trainer, tag):
    return events(trainer).Tensors(f"{tag}/text_summary")[-1].tensor_proto.string_val[0].decode()


def test_figures_of_every_stage(tmp_path, capsys):
    trainer = make_trainer(tmp_path, DuFPCallback(), logger=True)
    model, test = fit(trainer, Net()), blobs(90, 5)
    trainer.test(model, loader(*test, shuffle=True), verbose=False)
    trainer.predict(model, loader(*POOL, shuffle=True))
    logged, images = scalars(trainer), events(trainer).Tags()["images"]
    for stage, (inputs, labels) in {"val": VAL, "test": test, "predict": POOL}.items():
        want = expected(model, pool=inputs)
        faults = want.prediction != labels.numpy()
        gini = 1 - (reference.softmax(want.logits) ** 2).sum(1)
        in_order = faults[np.argsort(-want.score)]
        assert logged[f"dufp/{stage}/apfd"] == pytest.approx(reference.apfd(in_order), abs=1e-4)
        assert logged[f"dufp/{stage}/apfd_ceiling"] == pytest.approx(1 - faults.mean() / 2)
        assert logged[f"dufp/{stage}/trc_10pct"] == pytest.approx(reference.trc(in_order, -(-len(faults) // 10)))
        assert logged[f"dufp/{stage}/deepgini/apfd"] == pytest.approx(reference.apfd_of(gini, faults), abs=1e-4)
        assert f"dufp/{stage}/fault_detection" in images
        assert logged[f"DuFP summary ({stage})/APFD"] == logged[f"dufp/{stage}/apfd"]
        table = text(trainer, f"DuFP summary ({stage})/overview")
        assert f"| DuFP | {reference.apfd(in_order):.3f} |" in table
        assert f"| DeepGini | {reference.apfd_of(gini, faults):.3f} |" in table
    assert f"APFD: DuFP {logged['dufp/predict/apfd']:.3f}" in capsys.readouterr().out


def test_the_summary_is_short_and_comes_first(tmp_path):
    trainer = make_trainer(tmp_path, DuFPCallback(preview=lambda item: item[0].repeat(8, 1)), logger=True)
    trainer.predict(fit(trainer, Net()), loader(*POOL))
    found = events(trainer)
    cards = sorted(tag for kind in ("scalars", "images", "histograms") for tag in found.Tags()[kind])
    assert cards[:7] == [
        *(f"DuFP summary (predict)/{name}" for name in ("1 overview", "2 faults found", "3 top suspects", "APFD")),
        *(f"DuFP summary (val)/{name}" for name in ("1 overview", "2 faults found", "APFD")),
    ]
    for tag in found.Tags()["images"]:
        event = found.Images(tag)[0]
        assert Image.open(io.BytesIO(event.encoded_image_string)).size == (event.width, event.height)
    curves = Image.open(io.BytesIO(found.Images(cards[1])[0].encoded_image_string)).convert("RGB")
    assert len([count for count, colour in curves.getcolors() if len(set(colour)) > 1 and count > 1000]) == 2


def test_checks_and_names_stay_text_in_the_overview():
    hostile = "<script>x</script> *net._orig_mod* | [a](b)"
    ranking = Ranking(score=torch.rand(3), prediction=torch.zeros(3).long(), rival=torch.ones(3).long(), ranker=hostile)
    ranking.checks = {"weights": Check(Verdict.PASSED, "Fine."), "data": Check(Verdict.UNVERIFIED, hostile)}
    page = markdown_to_safe_html(overview.markdown(Results({hostile: ranking}, torch.tensor([0, 1, 1])), "", True))
    assert page.count(html.escape(hostile, quote=False)) == 3
    assert re.search(r"<td>data</td>\s*<td>unverified</td>", page)


def test_the_random_row_is_the_mean_over_orders():
    labels, zeros = (torch.arange(250) < 30).long(), torch.zeros(250).long()
    tied = Ranking(score=torch.zeros(250), prediction=zeros, rival=zeros + 1)
    own, _, random = overview.score_table(Results({"DuFP": tied}, labels))
    assert own[1:] == random[1:]


def test_a_logger_with_galleries_gets_the_summary(tmp_path):
    class Gallery(CSVLogger):
        def log_image(self, key, images, step):
            seen[key] = images[0].size

        def log_text(self, key, columns, data, step):
            seen[key] = data

    seen = {}
    trainer = make_trainer(tmp_path, dufp := DuFPCallback(preview=lambda item: "hello"), logger=Gallery(tmp_path))
    trainer.predict(fit(trainer, Net()), loader(*POOL))
    assert {"DuFP summary (predict)/1 overview", "dufp/predict/fault_detection"} <= set(seen)
    assert re.fullmatch(rf"#{dufp.ranking.order[0]} .* hello", seen["DuFP summary (predict)/3 top suspects"][0][0])


@pytest.mark.parametrize(
    "extra",
    [(), (torch.full((101,), -1),), (torch.zeros(101).long(),), (torch.arange(101),)],
    ids=["none", "unknown", "placeholder", "index"],
)
def test_an_unlabeled_pool_has_no_apfd(tmp_path, extra):
    trainer = make_trainer(tmp_path, dufp := DuFPCallback(), logger=True)
    trainer.predict(fit(trainer, Net()), loader(POOL[0], *extra, batch_size=3))
    found, logged = events(trainer), scalars(trainer)
    assert not [tag for tag in logged if "predict" in tag and ("apfd" in tag.lower() or "trc" in tag)]
    assert "APFD" not in text(trainer, "DuFP summary (predict)/overview")
    assert found.Histograms("dufp/predict/score")[0].histogram_value.num == 101
    assert "dufp/predict/ambiguity_vs_atypicality" in found.Tags()["images"]
    probabilities = dufp.ranking.fault_probability[dufp.ranking.order[:11]]
    assert logged["dufp/predict/estimate/faults_10pct"] == pytest.approx(float(probabilities.sum()))


def test_unknown_labels_are_left_out(tmp_path):
    trainer = make_trainer(tmp_path, DuFPCallback(), logger=True)
    trainer.predict(model := fit(trainer, Net()), loader(POOL[0], POOL[1].index_fill(0, torch.arange(30), -1)))
    want, logged = expected(model), scalars(trainer)
    assert logged["dufp/predict/labelled"] == 71
    faults = want.prediction[30:] != POOL[1][30:].numpy()
    assert logged["dufp/predict/apfd"] == pytest.approx(reference.apfd_of(want.score[30:], faults), abs=1e-4)


@pytest.mark.parametrize("as_loader", [False, True])
def test_the_bank_is_not_measured_against_itself(tmp_path, as_loader):
    val = loader(*VAL)
    dufp = DuFPCallback(reference=DataLoader(val.dataset, 50) if as_loader else "validation")
    (trainer := make_trainer(tmp_path, dufp, logger=True)).fit(Net(), loader(*TRAIN), val)
    assert dufp.bank_path.exists()
    assert not [tag for tag in scalars(trainer) if tag.startswith("dufp/val")]


def test_validate_measures_its_own_loader(tmp_path):
    trainer = make_trainer(tmp_path, DuFPCallback(), logger=True)
    trainer.validate(model := fit(trainer, Net()), loader(*POOL), verbose=False)
    want = expected(model)
    assert scalars(trainer)["dufp/val/apfd"] == pytest.approx(
        reference.apfd_of(want.score, want.prediction != POOL[1].numpy()), abs=1e-4
    )


def test_test_goes_on_without_a_bank(tmp_path):
    with pytest.warns(DuFPWarning, match="could not measure the test set"):
        assert make_trainer(tmp_path, DuFPCallback()).test(Net(), loader(*POOL), verbose=False)[0]["test_loss"] > 0


def test_repeated_predicts_have_their_own_steps(tmp_path):
    trainer, model = make_trainer(tmp_path, DuFPCallback(reference=loader(*TRAIN)), logger=True), trained(tmp_path)
    for pool in (POOL, VAL):
        trainer.predict(model, loader(*pool))
    assert [(event.step, event.value) for event in events(trainer).Scalars("dufp/predict/inputs")] == [
        (0, 101),
        (1, 131),
    ]


def test_rankers_side_by_side_in_another_logger(tmp_path):
    dufp = DuFPCallback(DuFP(lam="auto"), compare=[Entropy(), NNS(), DATIS(), DuFP(lam=1)])
    trainer = make_trainer(tmp_path, dufp, logger=CSVLogger(tmp_path))
    trainer.fit(model := Net(), loader(*TRAIN), loader(*blobs(400, 7)))
    trainer.predict(model, loader(*POOL))
    row = pd.read_csv(f"{trainer.logger.log_dir}/metrics.csv").iloc[-1]
    features, logits = (part.detach() for part in (model.eval().body(POOL[0]), model(POOL[0])))
    for name, ranker in {"Entropy": Entropy(), "NNS": NNS(), "DATIS": DATIS(), "DuFP_2": DuFP(lam=1)}.items():
        alone = ranker.fit(model.body(TRAIN[0]), TRAIN[1]).rank(features, logits)
        np.testing.assert_allclose(dufp.comparisons[0][name].score, alone.score, atol=1e-4, rtol=1e-3)
        assert row[f"dufp/predict/{name.lower()}/apfd"] == pytest.approx(alone.evaluate(POOL[1])["apfd"], abs=1e-3)
    assert row["dufp/predict/lam"] == dufp.ranker.lam_
    np.testing.assert_allclose(dufp.ranking.score, expected(model, lam=dufp.ranker.lam_).score, atol=1e-4)


@pytest.mark.parametrize("kind", ["images", "tensors"])
def test_top_suspects(tmp_path, kind):
    preview = (lambda item: item[0].repeat(8, 1)) if kind == "images" else (lambda item: "# <b>x</b>\n*y*")
    trainer = make_trainer(tmp_path, dufp := DuFPCallback(preview=preview), logger=True)
    trainer.predict(fit(trainer, Net()), loader(*POOL))
    if kind == "images":
        assert events(trainer).Images("dufp/predict/suspects")[0].width > 500
    else:
        lines = text(trainer, "dufp/predict/suspects").splitlines()
        assert lines[0].startswith(f"    #{dufp.ranking.order[0]} ")
        assert all(line.startswith("    #") and line.endswith("# <b>x</b> *y*") for line in lines)


@pytest.mark.parametrize("enabled", [True, False])
def test_progress_obeys_the_trainer(tmp_path, capsys, enabled):
    fit(make_trainer(tmp_path, DuFPCallback(), enable_progress_bar=enabled), Net())
    assert ("DuFP bank" in "".join(capsys.readouterr())) == enabled
