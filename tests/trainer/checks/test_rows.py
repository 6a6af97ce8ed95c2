"""A row's features, logits, label and position are those of one input."""

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils.rnn import pack_sequence, pad_sequence
from torch.utils.data import DataLoader, default_collate

from lightning_dufp import DuFPError, DuFPWarning, FusedDuFP, bank_info
from tests import reference
from tests.toys import POOL, SILENT, TRAIN, VAL, Net, assert_matches, expected, loader, rank, variant, verdict

pytestmark = SILENT


def by_first_value(items):
    return default_collate(sorted(items, key=lambda item: float(item[0][0])))


def shuffled(items):
    return default_collate([items[row] for row in torch.randperm(len(items))])


@pytest.mark.parametrize("collate", [by_first_value, shuffled, lambda items: default_collate(items[::-1])])
def test_a_collate_that_reorders(tmp_path, model, collate):
    pool = loader(*POOL, collate_fn=collate, shuffle=True)
    dufp = rank(tmp_path, model, pool, reference=loader(*TRAIN, collate_fn=collate))
    assert_matches(dufp.ranking, expected(model))
    assert verdict(dufp, "rows") == "repaired"
    assert torch.equal(TRAIN[1][dufp.ranking.nearest_predicted], dufp.ranking.prediction)


def test_a_batch_hook_that_reorders(tmp_path, model):
    def hook(self, batch, loader_idx):
        return [part[batch[0][:, 0].argsort()] for part in batch]

    assert_matches(rank(tmp_path, variant(like=model, on_before_batch_transfer=hook)).ranking, expected(model))


@pytest.mark.parametrize("then", [default_collate, by_first_value])
@pytest.mark.parametrize("bad", [[0, 50, 100], list(range(16, 32))], ids=["some rows", "a whole batch"])
def test_a_collate_that_leaves_rows_out(tmp_path, model, then, bad):
    def readable(items):
        return then(kept) if (kept := [item[:1] for item in items if item[1]]) else None

    good = torch.ones(101, dtype=torch.bool).index_fill(0, torch.tensor(bad), False)
    skipping = variant(like=model, predict_step=lambda self, batch, i: batch and self(batch[0]))
    with pytest.warns(DuFPWarning, match=f"{len(bad)} inputs of the pool never reached"):
        ranking = rank(tmp_path, skipping, loader(POOL[0], good, collate_fn=readable), labels=1).ranking
    assert ranking.score.isnan().nonzero()[:, 0].tolist() == bad
    np.testing.assert_allclose(ranking.score[good], expected(model, pool=POOL[0][good]).score, atol=1e-4)


def test_rows_that_cannot_be_traced_are_refused_and_the_cure_works(tmp_path, model):
    def sparse(items):
        return [default_collate(items)[0][1:] + torch.randn(len(items) - 1, 8) * 9]

    with pytest.raises(DuFPError, match=r"16 inputs gave 15 rows.*Subset"):
        rank(tmp_path, model, loader(POOL[0], collate_fn=sparse))
    subset = DataLoader(torch.utils.data.Subset(loader(POOL[0]).dataset, range(1, 101)), 16)
    assert_matches(rank(tmp_path, model, subset).ranking, expected(model, pool=POOL[0][1:]))


def sorting_forward(self, x, restore=True):
    order = x[:, 0].argsort()
    logits = self.head(self.body(x[order]))
    return logits[order.argsort()] if restore else logits


@pytest.mark.parametrize("pool", [POOL[0], POOL[0][POOL[0][:, 0].argsort()]], ids=["any order", "already sorted"])
def test_a_model_that_sorts_its_batch(tmp_path, model, pool):
    with pytest.raises(DuFPError, match=r"reorders or drops.*in the order of the batch"):
        rank(tmp_path, variant(like=model, forward=lambda self, x: sorting_forward(self, x, False)), loader(pool))
    dufp = rank(tmp_path, variant(like=model, forward=sorting_forward), loader(pool))
    assert_matches(dufp.ranking, expected(model, pool=pool))


def test_features_that_depend_on_the_batch(tmp_path, model):
    with pytest.warns(DuFPWarning, match="depends on how the data is batched"):
        dufp = rank(tmp_path, variant(like=model, forward=lambda self, x: Net.forward(self, x - x.mean(0))))
    assert verdict(dufp, "rows") == "unverified"


def sentences(data):
    generator = torch.Generator().manual_seed(len(data[1]))
    lengths = torch.randint(2, 9, data[1].shape, generator=generator).tolist()
    return [(torch.randint(1, 12, (n,), generator=generator) + 5 * y, y) for n, y in zip(lengths, data[1], strict=True)]


class Reader(pl.LightningModule):
    """Its layers see the padding, and only its last pooling leaves it out."""

    def __init__(self, pad):
        super().__init__()
        self.pad, self.embed = pad, nn.Embedding(40, 12)
        self.blocks = nn.Sequential(*(nn.Sequential(nn.Linear(12, 12), nn.Tanh()) for _ in range(3)))
        self.head = nn.Linear(12, 4)

    def forward(self, tokens):
        real = (tokens != self.pad)[..., None]
        return self.head((self.blocks(self.embed(tokens)) * real).sum(1) / real.sum(1))

    def predict_step(self, batch):
        return self(batch["tokens"])


@pytest.mark.parametrize("told", ["mask", "inverted mask", "lengths", "zeros", "nothing"])
def test_earlier_layers_leave_out_the_padding(tmp_path, told):
    pad = 0 if told == "zeros" else 39

    def collate(items):
        tokens = pad_sequence([x for x, _ in items], batch_first=True, padding_value=pad)
        hints = {"mask": tokens != pad, "inverted mask": tokens == pad, "lengths": (tokens != pad).sum(1)}
        return {"tokens": tokens, "y": torch.stack([y for _, y in items])} | (
            {"hint": hints[told]} if told in hints else {}
        )

    model, scores = Reader(pad), []
    for size in (1, 16):
        pool, train = (DataLoader(sentences(data), size * n, collate_fn=collate) for data, n in ((POOL, 1), (VAL, 4)))
        dufp = rank(tmp_path, model, pool, reference=train, ranker=FusedDuFP())
        scores.append(dufp.ranking.score)
        assert len(bank_info(dufp.bank_path)["widths"]) == (1 if told == "nothing" else 3)
    torch.testing.assert_close(*scores, atol=1e-3, rtol=0)


def test_packed_sequences_sorted_by_length(tmp_path):
    class Recurrent(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.rnn, self.head = nn.GRU(40, 12), nn.Linear(12, 4)

        def predict_step(self, batch):
            return self.head(self.rnn(batch[0])[1][0])

    def collate(items):
        items = sorted(items, key=lambda item: -len(item[0]))
        return pack_sequence([F.one_hot(x, 40).float() for x, _ in items]), torch.stack([y for _, y in items])

    model, bank, pool = Recurrent(), sentences(VAL), sentences(POOL)
    dufp = rank(
        tmp_path, model, DataLoader(pool, 16, collate_fn=collate), reference=DataLoader(bank, 16, collate_fn=collate)
    )
    with torch.no_grad():
        ours, theirs = (torch.cat([model.rnn(F.one_hot(x, 40).float())[1] for x, _ in rows]) for rows in (bank, pool))
    assert_matches(dufp.ranking, reference.dufp(ours, VAL[1], theirs, model.head(theirs).argmax(1)))


@pytest.mark.parametrize("side", [7, 6])
def test_channels_last_maps(tmp_path, side):
    stages = [nn.Sequential(nn.Linear(width, 6), nn.Tanh(), nn.LayerNorm(6)) for width in (8, 6, 6)]
    model = variant(forward=lambda self, x: self.head(self.body(x).mean((1, 2))))
    model.body, model.head = nn.Sequential(*stages), nn.Linear(6, 4)
    maps = [x[:, None, None] + torch.randn(len(x), side, side, 8) for x, _ in (VAL, POOL)]
    dufp = rank(tmp_path, model, loader(maps[1]), reference=loader(maps[0], VAL[1]), ranker=FusedDuFP())

    @torch.no_grad()
    def layers(x):
        earlier = [F.adaptive_avg_pool2d(model.body[:depth](x).permute(0, 3, 1, 2), 2).flatten(1) for depth in (2, 1)]
        return [model.body(x).mean((1, 2)), *earlier]

    want = FusedDuFP().fit(layers(maps[0]), VAL[1]).rank(layers(maps[1]), torch.cat(dufp.returned))
    torch.testing.assert_close(dufp.ranking.score, want.score, atol=1e-3, rtol=0)


def test_a_tensor_subclass_stays_out_of_our_arithmetic(tmp_path):
    class Tagged(torch.Tensor):
        def __getitem__(self, index):
            assert self.ndim != 2 or len(self) <= 48, "the tags fit one batch only"
            return super().__getitem__(index)

    def collate(items):
        return [part.as_subclass(Tagged) for part in default_collate(items)]

    train, val, pool = (loader(*data, collate_fn=collate) for data in (TRAIN, VAL, POOL))
    dufp = rank(tmp_path, model := Net(), pool, train, val)
    assert type(dufp.ranking.score) is torch.Tensor
    assert_matches(dufp.ranking, expected(model))


def test_the_pools_name_depends_on_its_inputs_alone(tmp_path, model):
    def name(pool, net=model):
        return rank(tmp_path, net, pool).ranking.pool_id

    same = {name(loader(POOL[0])), name(loader(*POOL, batch_size=7, shuffle=True), Net(seed=3))}
    changed = POOL[0].clone()
    changed[77, 3] += 1e-3
    assert len(same) == 1
    assert len(same | {name(loader(changed)), name(loader(POOL[0].flip(0)))}) == 3


def bags(inputs):
    return [row.expand(2 + number % 3, -1) for number, row in enumerate(inputs)]


@pytest.mark.parametrize("grouped", [False, True])
def test_inputs_of_several_sizes_that_are_never_stacked(tmp_path, model, grouped):
    by_size = {"batch_sampler": [list(range(size, 203, 3)) for size in range(3)]} if grouped else {}
    reference = DataLoader(list(zip(bags(TRAIN[0]), TRAIN[1], strict=True)), **by_size)
    pooling = variant(like=model, forward=lambda self, x: self.head(self.body(x.mean(1))))
    dufp = rank(tmp_path, pooling, DataLoader([[bag] for bag in bags(POOL[0])]), reference=reference)
    assert_matches(dufp.ranking, expected(model))


def test_no_batch_is_larger_than_the_loaders(tmp_path, model):
    sizes = set()
    counting = variant(like=model, forward=lambda self, x: sizes.add(len(x)) or self.head(self.body(x)))
    rank(tmp_path, counting, loader(POOL[0], batch_size=3), reference=loader(*TRAIN, batch_size=3))
    assert max(sizes) == 3


def test_a_model_that_takes_one_batch_size(tmp_path):
    model = variant(forward=lambda self, x: self.head(self.body(x.view(20, -1))))
    train, val = (loader(*rows, batch_size=20, drop_last=True) for rows in (TRAIN, VAL))
    dufp = rank(tmp_path, model, loader(POOL[0][:100], batch_size=20), train, val)
    assert_matches(dufp.ranking, expected(model, pool=POOL[0][:100]))


@pytest.mark.parametrize("batch_size", [1, 100])
@pytest.mark.parametrize(
    "forward", [lambda self, x: self.head(self.body(x).squeeze()), lambda self, x: self.head(self.body(x)).squeeze()]
)
def test_a_squeeze_that_takes_the_axis_of_a_lone_row(tmp_path, model, forward, batch_size):
    dufp = rank(tmp_path, variant(like=model, forward=forward), loader(POOL[0], batch_size=batch_size))
    assert_matches(dufp.ranking, expected(model))
