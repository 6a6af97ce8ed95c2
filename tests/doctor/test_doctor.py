import json
import re
from dataclasses import replace

import pytest
import torch

from lightning_dufp import DuFP
from lightning_dufp.cli import main
from lightning_dufp.doctor import trial
from tests import reference
from tests.devices.pretend import pretend
from tests.search.pretend_faiss import pretend_faiss


def examine(capsys):
    status = main(["doctor", "--json"])
    report = json.loads(capsys.readouterr().out)
    assert report["ok"] == (status == 0)
    return report, {(found["device"], found["backend"]): found["result"] for found in report["trials"]}


def test_its_float64_ranking_is_the_method():
    bank, labels, pool, logits = trial._problem()
    wanted = reference.dufp(bank, labels, pool, logits.argmax(1), alpha=1)
    torch.testing.assert_close(trial._expected(), (wanted.score, wanted.ambiguity, wanted.atypicality))


def test_a_sound_machine(capsys):
    assert main(["doctor"]) == 0
    printed = capsys.readouterr().out
    assert torch.__version__ in printed
    assert re.search(r"cpu +torch +ok +error \d\.\de-0[5-9], \d+\.\d+ s", printed)
    assert printed.endswith("All rankings are right.\n")


@pytest.mark.parametrize(("kind", "devices"), [("cuda", ["cuda:0", "cuda:1"]), ("mps", ["mps:0"])])
def test_each_gpu_is_tried(capsys, kind, devices):
    with pretend(kind) as gpu:
        report, results = examine(capsys)
    assert report["ok"]
    assert [found["device"] for found in report["devices"]] == ["cpu", *devices]
    assert all(found["reason"] for found in report["devices"])
    assert [results[device, "faiss"] for device in devices] == ["skipped"] * len(devices)
    assert [*map(str, gpu.peak)] == devices


@pytest.mark.parametrize(
    ("spoil", "result"),
    [(lambda x: x.bfloat16().float(), "mismatch"), (lambda x: x * torch.nan, "mismatch"), (lambda x: 1 / 0, "failed")],
    ids=["poor rounding", "NaN", "an error"],
)
def test_a_faulty_device_is_found_and_the_others_still_pass(capsys, monkeypatch, spoil, result):
    rank = DuFP.rank
    monkeypatch.setattr(DuFP, "rank", lambda self, x, logits: rank(self, spoil(x) if x.device.index else x, logits))
    with pretend():
        report, results = examine(capsys)
    assert not report["ok"]
    assert [results[device, "torch"] for device in ("cpu", "cuda:0", "cuda:1")] == ["ok", "ok", result]


@pytest.mark.parametrize(("replaced", "result"), [({}, "ok"), ({"get_num_gpus": lambda: 0}, "failed")])
def test_the_gpu_build_of_faiss(capsys, replaced, result):
    with pretend(), pretend_faiss(**replaced):
        report, results = examine(capsys)
    assert (results["cuda:1", "faiss"], results["cuda:1", "torch"], report["ok"]) == (result, "ok", result == "ok")
    assert report["devices"][2]["backend"] == f"{'faiss' if result == 'ok' else 'torch'} on cuda:1"


def test_two_faiss_packages_clash(capsys, tmp_path, monkeypatch):
    for name in ("faiss_cpu", "faiss_gpu_cu12"):
        (folder := tmp_path / f"{name}-1.0.dist-info").mkdir()
        (folder / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert "`pip uninstall faiss-cpu faiss-gpu-cu12`" in examine(capsys)[0]["clashes"][0]


@pytest.mark.slow
def test_on_macos_a_faiss_that_ends_its_process_is_reported(tmp_path, monkeypatch):
    pytest.importorskip("faiss")
    monkeypatch.setattr("platform.system", lambda: "Darwin")
    assert replace(trial.run_trial(torch.device("cpu"), "faiss"), error=None, seconds=None) == trial.Trial(
        "cpu", "faiss", "ok"
    )
    (tmp_path / "faiss.py").write_text("import os, sys; print('OMP: Error #15', file=sys.stderr); os._exit(134)")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    found = trial.run_trial(torch.device("cpu"), "faiss")
    assert (found.result, found.detail) == ("failed", "It crashed with status 134. OMP: Error #15")
