import dataclasses
import os
import re
import subprocess
import sys

import pytest
import torch

from lightning_dufp import DuFP, Review
from lightning_dufp.reporting.previews import Previews
from lightning_dufp.reporting.stored import save_previews
from tests.browser import browser  # noqa: F401
from tests.conftest import SEARCH_PATH
from tests.toys import POOL, TRAIN

TEXTS = [f"pool text {row}" for row in range(101)], [f"reference text {row}" for row in range(203)]


@pytest.fixture
def make_run(tmp_path):
    """A run's folder with a ranking of 101 inputs, and the previews that are given."""

    def make(pool=TEXTS[0], reference=TEXTS[1], **fields):
        ranking = DuFP().fit(*TRAIN).rank(POOL[0], 5 * torch.eye(4)[POOL[1].roll(1)])
        ranking = dataclasses.replace(ranking, **{"class_names": ["ant", "bee", "cat", "dog"]} | fields)
        ranking.save(tmp_path / "run/ranking.csv")
        save_previews(ranking, tmp_path / "run/previews.safetensors", Previews(pool), Previews(reference), seconds=60)
        return Review.open(tmp_path / "run")

    return make


@pytest.fixture
def serve():
    servers = []

    def start(review, *pool, **options):
        servers.append(review.serve(*pool, browser=False, **options))
        return servers[-1]

    yield start
    for server in servers:
        server.close()


@pytest.fixture
def command():
    """Start ``lightning-dufp label`` in a process of its own, and give that and the address that it prints."""
    started = []

    def start(*arguments):
        line = [sys.executable, "-m", "lightning_dufp", "label", "--no-browser", *map(str, arguments)]
        process = subprocess.Popen(
            line, env=os.environ | {"PYTHONPATH": SEARCH_PATH}, stdout=subprocess.PIPE, text=True
        )
        started.append(process)
        return process, re.search(r"http://\S+", process.stdout.readline())[0]

    yield start
    for process in started:
        process.kill()
        process.communicate()
