"""How many rows the model runs for DuFP, beyond Lightning's own loops. ``docs/speed.md`` has the table."""

import pytest
import torch
from pytorch_lightning.callbacks import ModelCheckpoint

from lightning_dufp import DuFP, DuFPCallback
from lightning_dufp.rankers import Margin
from tests.toys import POOL, TRAIN, Data, Net, Stream, assert_matches, blobs, expected, loader, make_trainer

BIG, VAL, ROWS = blobs(1700, 5), blobs(400, 6), []
CHECKS = 70  # The most that the checks of one bank and one pool may run.


class Counting(Net):
    def forward(self, x):
        ROWS.append(len(x))
        return super().forward(x)


def extra_rows(flow, *args):
    counts = []
    for callbacks in ([], list(args)):
        ROWS.clear()
        torch.manual_seed(0)
        flow(*callbacks)
        counts.append(sum(ROWS))
    return counts[1] - counts[0]


@pytest.mark.parametrize(
    ("options", "best", "rows"),
    [
        ({}, False, 1700),
        ({"reference": "train_epoch"}, False, 0),
        ({"reference": "validation"}, False, 0),
        ({"ranker": Margin()}, False, 0),
        ({"ranker": DuFP(max_per_class=25)}, False, 100),
        ({}, True, 2 * 1700),
        ({"bank_for": "best"}, True, 1700),
        ({"bank_for": "last"}, None, 1700),
        ({"reference": "validation"}, True, 0),
    ],
    ids=lambda value: (
        "-".join(f"{x}" for x in value.values() if isinstance(x, str)) if isinstance(value, dict) else None
    ),
)
def test_fit_then_predict(tmp_path, options, best, rows):
    def flow(*callbacks):
        keeper = ModelCheckpoint(tmp_path / str(len(callbacks)), monitor="val_loss", mode="max")
        trainer = make_trainer(tmp_path, *callbacks, *[keeper] * (best is not False), enable_checkpointing=True)
        trainer.fit(model := Counting(), loader(*BIG, batch_size=200), loader(*VAL, batch_size=200))
        trainer.predict(model, loader(POOL[0]), ckpt_path=keeper.best_model_path if best else None)

    assert rows <= extra_rows(flow, DuFPCallback(report=False, **options)) <= rows + CHECKS * (1 + bool(best))


def test_a_model_that_was_trained_elsewhere(tmp_path):
    def flow(*callbacks):
        trainer, model, data = make_trainer(tmp_path, *callbacks), Counting(), Data()
        for _ in range(2):
            trainer.predict(model, data)

    assert 203 + 131 <= extra_rows(flow, DuFPCallback(report=False)) <= 203 + 131 + CHECKS


def test_validate_gives_a_bank_new_validation_data_with_no_pass(tmp_path):
    def flow(*callbacks):
        trainer = make_trainer(tmp_path, *callbacks, max_epochs=1)
        trainer.fit(model := Counting(), loader(*TRAIN))
        trainer.validate(model, loader(*VAL), verbose=False)
        trainer.predict(model, loader(POOL[0]))

    assert 203 <= extra_rows(flow, dufp := DuFPCallback(report=False)) <= 203 + CHECKS
    assert dufp.ranking.fault_probability is not None


@pytest.mark.parametrize("data", [loader(*BIG, shuffle=True), torch.utils.data.DataLoader(Stream(*BIG), 64)])
def test_a_capped_bank_runs_the_rows_that_it_keeps(tmp_path, data):
    dufp, model = DuFPCallback(DuFP(max_per_class=25), reference=data), Counting()
    assert extra_rows(lambda *x: make_trainer(tmp_path, *x).predict(model, loader(POOL[0])), dufp) <= 100 + CHECKS
    kept = DuFP(max_per_class=25).fit(*BIG).bank.positions
    assert_matches(dufp.ranking, expected(model, (BIG[0][kept], BIG[1][kept])))


def test_validate_gives_a_trained_model_its_bank_and_its_validation_data(tmp_path):
    model = Counting()

    def flow(*callbacks):
        make_trainer(tmp_path, *callbacks).validate(model, loader(*VAL), verbose=False)
        make_trainer(tmp_path, *callbacks).predict(model, loader(POOL[0]))

    dufp = DuFPCallback(report=False, reference=loader(*BIG))
    assert 1700 <= extra_rows(flow, dufp) <= 1700 + CHECKS
    assert dufp.ranking.fault_probability is not None
    assert_matches(dufp.ranking, expected(model, BIG))
