"""Run by test_distributed.py in real gloo processes. Every process checks its own results."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from lightning_dufp import APFD, TRC, DuFP, DuFPCallback, DuFPError, Ranking
from lightning_dufp.capture.fingerprint import fingerprint
from lightning_dufp.rankers import NNS
from tests import reference
from tests.reporting.test_loggers import scalars
from tests.toys import POOL, TRAIN, VAL, Data, Net, Stream, assert_matches, expected, fit, loader, make_trainer

NAMES = [f"row{row}" for row in range(101)]


def apfd(model, data):
    want = expected(model, pool=data[0])
    return pytest.approx(reference.apfd_of(want.score, want.prediction != data[1].numpy()), abs=1e-4)


def whole_run(new_trainer):
    trainer = new_trainer(dufp := DuFPCallback(compare=[NNS()]), logger=True)
    model = fit(trainer, Net())
    searched, measure = [], dufp.ranker.measure
    dufp.ranker.measure = lambda layers, *rest: searched.append(len(layers[0])) or measure(layers, *rest)
    trainer.predict(model, loader(*POOL, batch_size=25))  # The processes get unequal numbers of batches.
    assert searched == [len(range(trainer.global_rank, 101, trainer.world_size))]
    assert_matches(dufp.ranking, expected(model))
    assert sorted(dufp.ranker._bank.positions.tolist()) == list(range(203))
    assert dufp.ranker._bank.origin.fingerprint == fingerprint(model) or trainer.global_rank
    alone = NNS().rank(model.eval().body(POOL[0]), model(POOL[0]))
    np.testing.assert_allclose(dufp.comparisons[0]["NNS"].score, alone.score, atol=1e-5)
    trainer.test(model, loader(*POOL), verbose=False)
    if trainer.is_global_zero:
        logged = scalars(trainer)
        assert (logged["dufp/val/inputs"], logged["dufp/test/inputs"]) == (131, 101)
        for stage, data in {"val": VAL, "test": POOL, "predict": POOL}.items():
            assert logged[f"dufp/{stage}/apfd"] == apfd(model, data)
    return model, dufp.bank_path


def captured_banks(new_trainer):
    trainer = new_trainer(val := DuFPCallback(reference="validation"), epoch := DuFPCallback(reference="train_epoch"))
    trainer.predict(model := fit(trainer, Net()), loader(*POOL))
    assert_matches(val.ranking, expected(model, VAL))
    assert epoch.ranker._bank.counts.tolist() == TRAIN[1].bincount().tolist()
    for bank in (
        DataLoader(Stream(*TRAIN), 16),
        DataLoader(Stream(*TRAIN, sharded=True), 16),
        loader(*TRAIN, batch_size=999),
    ):
        new_trainer(dufp := DuFPCallback(reference=bank)).predict(model, loader(*POOL))
        assert_matches(dufp.ranking, expected(model))
    new_trainer(dufp := DuFPCallback(DuFP(max_per_class=9), reference=loader(*TRAIN))).predict(model, loader(*POOL))
    assert torch.equal(dufp.ranker._bank.positions, DuFP(max_per_class=9).fit(*TRAIN)._bank.positions)


def pools(new_trainer, model, bank, rank, size):
    def check(pool, want=None, ids=None, **options):
        new_trainer(dufp := DuFPCallback(bank=bank, ids=ids), **options).predict(model, pool)
        assert_matches(dufp.ranking, want or expected(model))
        assert dufp.ranking.fault_probability is not None
        return dufp.ranking

    dataset = TensorDataset(*POOL)
    check(DataLoader(dataset, 16, sampler=DistributedSampler(dataset, size, rank)))
    check(loader(*POOL), use_distributed_sampler=False)
    check(DataLoader(list(loader(*POOL)), batch_size=None))
    check(DataLoader(Stream(*POOL), 16))
    for sharded in (False, True):
        assert check(DataLoader(Stream(POOL[0], NAMES, sharded=sharded), 16), ids=1).ids == NAMES
    check(DataLoader(Stream(POOL[0][:1], NAMES[:1], sharded=True), 16), expected(model, pool=POOL[0][:1]), ids=1)
    model.allow_zero_length_dataloader_with_multiple_devices = True
    for empty in (0, size - 1):
        others = [other for other in range(size) if other != empty]
        rows = [] if rank == empty else range(others.index(rank), 101, size - 1)
        check(DataLoader(dataset, 16, sampler=rows), use_distributed_sampler=False)
    torch.manual_seed(0)
    check(loader(*POOL, shuffle=True))
    torch.manual_seed(rank)
    with pytest.raises(DuFPError, match="shuffled differently"):
        check(loader(*POOL, shuffle=True))


def metrics(rank, size):
    scores, faults = POOL[0][:, 0], POOL[1] == 0
    in_order = faults[scores.argsort(descending=True)]
    for metric, want in ((APFD(), reference.apfd(in_order)), (TRC(0.5), reference.trc(in_order, 51))):
        if rank > 0:  # Process 0 sees no batch.
            metric.update(scores[rank - 1 :: size - 1], faults[rank - 1 :: size - 1])
        assert float(metric.compute()) == pytest.approx(want)


def late_failure_on_one_process(new_trainer):
    labels = TRAIN[1].index_fill(0, torch.tensor([6 * 16 + 16]), 9)  # In a batch of process 1.
    trainer = new_trainer(dufp := DuFPCallback(reference=loader(TRAIN[0], labels)))
    model = fit(trainer, Net())
    assert trainer.state.finished
    assert dufp.bank_path is None
    with pytest.raises(DuFPError, match="out of range"):
        trainer.predict(model, loader(*POOL))


class FailsOnOne(Net):
    def predict_step(self, batch, batch_idx):
        return self(batch[0].repeat(2 if self.global_rank == 1 and batch_idx == 1 else 1, 1))


def main(case, strategy, devices, nodes=1):
    def new_trainer(*callbacks, **options):
        return make_trainer(
            Path.cwd(), *callbacks, strategy=strategy, devices=int(devices), num_nodes=int(nodes), **options
        )

    if case == "failure":
        new_trainer(DuFPCallback(reference=loader(*TRAIN))).predict(FailsOnOne(), loader(*POOL))
    elif case == "spawned":
        trainer = new_trainer(dufp := DuFPCallback(), logger=True)
        model = fit(trainer, Net())
        trainer.predict(model, loader(*POOL))
        assert_matches(dufp.ranking, expected(model))
        assert_matches(Ranking.load(max(Path().rglob("ranking.csv"))), expected(model))
        if strategy == "ddp_notebook":
            torch.nn.init.eye_(model.head.weight)
            trainer.predict(model, Data())
            assert_matches(dufp.ranking, expected(model))
    elif case == "nodes":
        model, _ = whole_run(new_trainer)
        trainer = new_trainer(dufp := DuFPCallback(bank="lightning_logs/version_0/dufp/bank.safetensors"))
        trainer.predict(model, loader(*POOL))
        assert_matches(dufp.ranking, expected(model))
        assert dufp.ranking.fault_probability is not None
    else:
        model, bank = whole_run(new_trainer)
        rank, size = torch.distributed.get_rank(), torch.distributed.get_world_size()
        captured_banks(new_trainer)
        pools(new_trainer, model, bank, rank, size)
        metrics(rank, size)
        late_failure_on_one_process(new_trainer)
    Path(f"passed-{os.getpid()}").touch()
    if torch.distributed.is_initialized():
        torch.distributed.barrier()


if __name__ == "__main__":
    torch.set_num_threads(1)
    main(*sys.argv[1:])
