"""The study, in miniature."""

import csv
import re

import pytest
import torch
from PIL import Image

from benchmarks.study import compare, measure
from benchmarks.study.__main__ import main
from benchmarks.study.config import SUBJECTS, SubjectConfig
from benchmarks.study.features import Trained
from benchmarks.study.methods import METHODS
from benchmarks.study.pools import Features
from benchmarks.study.subject import Subject
from tests import reference
from tests.tiny_text import WORDS, save_tiny_bert


def test_miniature_study_runs_and_resumes(tmp_path, monkeypatch):
    arguments = [str(SUBJECTS / "miniature.yaml"), "--cache", str(tmp_path), "--out", str(tmp_path), "--repeats", "2"]
    main(arguments)
    page = (tmp_path / "results.md").read_text()
    rows = [line.strip("| ").split(" | ") for line in page.splitlines() if line.startswith("| ")]
    wanted = {name for name, method in METHODS.items() if method.family != "ablation"}
    assert wanted | {"MCP", "DATIS", "DuFP varied", "train_epoch", "density=vmf"} <= {row[0] for row in rows}
    assert len(wanted - {"DuFP"}) == 22
    assert min(Image.open(tmp_path / name).width for name in ("trc.png", "ablations.png")) > 500

    trained = Trained(Subject(SubjectConfig.read(SUBJECTS / "miniature.yaml"), [], tmp_path), 0)
    apfds = []
    for pool in (trained.pool("test", "clean", repeat) for repeat in range(2)):
        score = reference.dufp(trained.train.features, trained.train.labels, pool.features, pool.predicted).score
        apfds.append(100 * reference.apfd_of(score, pool.faults))
    assert float(next(row for row in rows if row[0] == "DuFP")[1]) == pytest.approx(sum(apfds) / 2, abs=0.06)
    for condition in ("corrupted", "adversarial"):
        assert trained.pool("test", condition, 1).faults.sum() > pool.faults.sum()

    monkeypatch.setattr(measure, "summarise", lambda curve: pytest.fail("measured again"))
    main(arguments)
    assert (tmp_path / "results.md").read_text() == page


def test_rankers_are_compared_by_kind_of_pool(tmp_path):
    path, out = SUBJECTS / "miniature.yaml", tmp_path / "pools.md"
    compare.main([str(path), "--cache", str(tmp_path), "--out", str(out)])
    rows = [line.strip("| ").split(" | ") for line in out.read_text().splitlines() if line.startswith("| DuFP |")]
    subject = Features(path, tmp_path)
    clean, twin, *_ = pools = subject.pools()
    gains = []
    for pool in (pool.rows for pool in pools[2:]):
        score = reference.dufp(subject.train.features, subject.train.labels, pool.features, pool.predicted).score
        gini = 1 - (reference.softmax(pool.logits.double()) ** 2).sum(1)
        gains.append(100 * (reference.apfd_of(score, pool.faults) - reference.apfd_of(gini, pool.faults)))
    shown = [float(number) for number in re.findall(r"[+-][\d.]+", rows[1][2])]
    assert shown == pytest.approx([sum(gains) / 4, min(gains), max(gains)], abs=0.06)
    kept = twin.rows.labels.bincount() / clean.rows.labels.bincount()
    assert kept.max() == 1
    assert kept.min() < 0.2


def test_hugging_face_text_subject_from_local_folders(tmp_path):
    (data := tmp_path / "data").mkdir()
    for name in ("train", "test"):
        with (data / f"{name}.csv").open("w", newline="") as file:
            rows = [(f"{WORDS[i % 3]} {WORDS[3 + i % 5]} {WORDS[i % 3]}", i % 3) for i in range(60)]
            csv.writer(file).writerows([("sentence", "label"), *rows])
    model = {"architecture": "huggingface-text", "name": str(save_tiny_bert(tmp_path / "bert"))}
    source = {"source": "huggingface", "path": str(data), "input": "sentence"}
    config = SubjectConfig("text", source, model, 10, 20, {"epochs": 25, "lr": 0.004, "batch_size": 10})
    trained = Trained(Subject(config, [], tmp_path), 0)
    clean, corrupted, attacked = (trained.pool("test", c, 0) for c in ("clean", "corrupted", "adversarial"))
    assert trained.train.features.shape == (50, 16)
    assert not clean.faults.any()
    assert corrupted.inputs != clean.inputs
    assert 0 < attacked.faults.sum() <= sum(a != b for a, b in zip(attacked.inputs, clean.inputs, strict=True)) <= 10


def test_hugging_face_image_subject_from_local_folders(tmp_path):
    from transformers import ViTConfig, ViTForImageClassification

    for split in ("train", "test"):
        for number in range(8):
            (folder := tmp_path / "data" / split / ("dark", "light")[number % 2]).mkdir(parents=True, exist_ok=True)
            Image.new("L", (20, 12), 255 * (number % 2)).save(folder / f"{number}.png")
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 4, "num_attention_heads": 1}
    ViTForImageClassification(ViTConfig(image_size=16, patch_size=8, **sizes)).save_pretrained(tmp_path / "vit")
    source = {"source": "huggingface", "path": str(tmp_path / "data"), "input": "image", "image_size": 16}
    config = SubjectConfig("images", source, {"architecture": "huggingface-image", "name": str(tmp_path / "vit")}, 2, 8)
    pool = Trained(Subject(config, [], tmp_path), 0).pool("test", "clean", 0)
    assert torch.equal(pool.inputs.mean((1, 2, 3)), pool.labels.float())
    assert [layer.shape for layer in pool.layers] == [(8, 8)] * 3


@pytest.mark.parametrize("path", sorted(SUBJECTS.rglob("*.yaml")), ids=lambda path: path.stem)
def test_subject_files_parse(path):
    assert SubjectConfig.read(path).pool_size > 0
