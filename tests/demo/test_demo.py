import re
import shlex
from pathlib import Path

import pytest
import torch

from lightning_dufp import Ranking
from lightning_dufp.cli import main
from lightning_dufp.demo.digits import make_digits
from tests.processes import labelling_page

# None in `sys.modules` makes an import fail, as it would on the plain install. torchmetrics would still import what it
# finds on the disk, so it comes first.
PLAIN = """import sys, torchmetrics
sys.modules.update(dict.fromkeys(["faiss", "matplotlib", "openpyxl", "pandas", "pyarrow", "sklearn", "transformers"]))
from lightning_dufp.cli import main
sys.exit(main(["demo", "--out", "my runs"]))"""


@pytest.mark.slow
def test_the_demo_finds_faults_and_its_commands_work(python, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = python("-c", PLAIN).stdout
    label, board = (shlex.split(line) for line in re.findall(r"(?m)^  ((?:lightning-dufp|tensorboard) .*)", printed))
    ranking = Ranking.load(Path(label[2], "ranking.csv"))
    faults = (ranking.prediction != make_digits(2000, 2, worn=0.4).tensors[1]).float()
    assert faults[ranking.top(50)].mean() > 4 * faults.mean() > 0.1
    assert f"made {faults.sum():.0f} faults" in printed
    assert list(Path(board[2]).rglob("events.out.tfevents.*"))
    with labelling_page(*label[2:]):
        pass


def test_digits_follow_their_seed_alone():
    state = torch.get_rng_state()
    first, again, other = (make_digits(50, seed, worn=0.5).tensors[0] for seed in (0, 0, 1))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("words", [["--out", "taken/below"], ["--out", "memory://runs"], ["--seed", "-1"]])
def test_bad_arguments_name_their_flag(words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("taken").touch()
    assert main(["demo", *words]) == 1
    assert words[0] in capsys.readouterr().err
