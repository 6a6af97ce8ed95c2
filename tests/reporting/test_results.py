"""The summary that `predict` prints."""

import os
import shlex

import pytest
import torch

from lightning_dufp import Ranking
from lightning_dufp.ranking.checks import Check, Verdict
from lightning_dufp.reporting.results import Results


def results(labels=None, size=20, **fields):
    """The order is the pool's own, and class 0 is always predicted."""
    zeros = torch.zeros(size).long()
    ranking = Ranking(score=-torch.arange(size).double(), prediction=zeros, rival=zeros + 1, **fields)
    return Results({"DuFP": ranking}, None if labels is None else torch.tensor(labels))


def test_a_labelled_pool_gets_its_counts_and_a_spelt_out_score():
    text = results([1, 1, 0, 1, *[0] * 15, 1]).summary("run", 1.26)
    assert "ranked 20 inputs" in text
    assert "1.3 s" in text
    assert "4 faults on the 20 labelled inputs, 2 of them in the first 2." in text
    assert f"Average percentage of fault detection, or APFD: DuFP {1 - 27 / 80 + 1 / 40:.3f}." in text
    assert "a perfect one 0.900" in text


@pytest.mark.parametrize("labels", [None, [-1] * 20, [0] * 20], ids=["none", "unknown", "no fault"])
def test_no_score_without_a_known_fault(labels):
    assert "APFD" not in results(labels).summary("run")


def test_a_partly_labelled_pool_says_so():
    assert "leave out the unlabelled inputs" in results([1, 0, *[-1] * 18]).summary("run")


@pytest.mark.parametrize("drifted", [False, True])
def test_a_drifted_estimate_is_marked(drifted):
    (line,) = results(fault_probability=torch.full((20,), 0.5), drifted=drifted).estimate()
    assert "about 10 faults, 1 of them in the first 2" in line
    assert ("unreliable" in line.lower()) == drifted


def test_checks_that_did_not_pass_give_their_details():
    verdicts = {"weights": "passed", "data": "unverified", "rows": "passed", "logits": "repaired"}
    text = results(checks={name: Check(Verdict(v), f"Seen: {name}.") for name, v in verdicts.items()}).summary("run")
    assert "The checks of the weights and rows passed." in text
    assert [name for name in verdicts if f"Seen: {name}." in text] == ["data", "logits"]


@pytest.mark.skipif(os.name == "nt", reason="reads the command as a POSIX shell would")
@pytest.mark.parametrize("folder", ["my runs/it's $HOME", "s3://bucket/run/dufp"])
def test_the_last_line_is_a_command_that_can_be_pasted(folder):
    last = results().summary(folder).splitlines()[-1]
    assert shlex.split(last.split(": ", 1)[1]) == ["lightning-dufp", "label", folder]


def test_a_second_pool_is_named_by_its_file():
    assert results().summary("s3://bucket/run", files=["ranking_1.csv"]).endswith("label s3://bucket/run/ranking_1.csv")


@pytest.mark.parametrize(("size", "folder"), [(0, "run"), (20, None)])
def test_no_command_where_there_is_nothing_to_open(size, folder):
    assert "lightning-dufp" not in results(size=size).summary(folder)
