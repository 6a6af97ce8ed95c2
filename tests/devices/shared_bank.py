"""Run by ``test_sharing.py`` in several processes. Each must map the right file, and all must rank rightly."""

import os
import shutil
from pathlib import Path
from unittest import mock

import torch.distributed as dist

from lightning_dufp import DuFP, DuFPCallback
from lightning_dufp.bank import scratch, spool
from lightning_dufp.capture import collect
from lightning_dufp.rankers.driver import bank_of
from lightning_dufp.trainer.distributed import banks, machines
from tests.bank.mapped import file_behind
from tests.toys import TRAIN, VAL, Data, Net, assert_matches, expected, make_trainer

RANK = int(os.environ.get("LOCAL_RANK", 0))
collect._CHUNK_BYTES = spool._HELD_BYTES = banks._SENT_BYTES = 2000


def run(folder, dufp=None, bank=TRAIN, **options):
    """Return the callback, and the file behind each process's bank and behind its validation data."""
    dufp = dufp or DuFPCallback(dirpath=folder, **options)
    make_trainer(folder, dufp, strategy="ddp", devices=3).predict(Net(), datamodule=Data())
    assert_matches(dufp.ranking, expected(Net(), bank))
    assert sorted(bank_of(dufp.ranker).held_out.labels.tolist()) == sorted(VAL[1].tolist())
    found, rows = [None] * 3, bank_of(dufp.ranker)
    dist.all_gather_object(found, (file_behind(rows.layers[0]), file_behind(rows.held_out.layers[0])))
    return dufp, *zip(*found, strict=True)


def groups(names):
    """For each process, the first one that maps the same file, or None for a copy of its own."""
    return [names.index(name) if name else None for name in names]


def one_machine_maps_one_file():
    dufp, bank, held_out = run("built")
    assert groups(bank) == groups(held_out) == [0, 0, 0]
    assert bank[0].endswith("(deleted)")
    assert scratch.is_shared(bank_of(dufp.ranker).layers[0])
    assert groups(run("built", dufp)[1]) == [0, 0, 0]
    _, bank, _ = run("opened", DuFPCallback(bank="built/bank.safetensors"))
    assert bank == (os.path.abspath("built/bank.safetensors"),) * 3


def each_machine_maps_its_own():
    with mock.patch.object(machines, "machine_name", return_value=f"machine {RANK > 0}"):
        assert groups(run("two machines")[1]) == [None, 1, 1]


def a_saved_bank_that_only_the_first_can_see():
    if RANK == 0:
        shutil.copy("built/bank.safetensors", "hidden.safetensors")
    with mock.patch.object(banks, "load_bank", side_effect=FileNotFoundError):
        _, bank, held_out = run("sent", DuFPCallback(bank="hidden.safetensors"))
    assert groups(bank) == groups(held_out) == [0, 0, 0]
    assert bank[0].endswith("(deleted)")


def a_capped_bank():
    kept = bank_of(DuFP(max_per_class=9).fit(*TRAIN)).positions
    run("capped", bank=(TRAIN[0][kept], TRAIN[1][kept]), ranker=DuFP(max_per_class=9))


def no_disk_has_room():
    with mock.patch.object(scratch, "_SPARE_BYTES", 1 << 60):
        assert groups(run("full")[1]) == [None, None, None]


def one_process_cannot_open_the_file():
    with mock.patch("mmap.mmap", side_effect=OSError) if RANK == 2 else mock.patch.dict({}):
        assert groups(run("apart")[1]) == [0, 0, None]


if __name__ == "__main__":
    one_machine_maps_one_file()
    each_machine_maps_its_own()
    a_saved_bank_that_only_the_first_can_see()
    a_capped_bank()
    no_disk_has_room()
    one_process_cannot_open_the_file()
    Path(f"passed-{RANK}").touch()
