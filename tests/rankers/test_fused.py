from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from sklearn.datasets import make_moons
from sklearn.linear_model import Ridge
from torch import nn
from torch.utils.data import DataLoader

from examples.fashion_resnet import Classifier, ResNet20
from lightning_dufp import DuFPCallback, DuFPError, DuFPWarning, FusedDuFP, bank_info
from lightning_dufp.rankers import DeepGini, copies, crowd
from lightning_dufp.rankers.weighing import Weighing
from tests import reference
from tests.toys import POOL, TRAIN, Net, Records, blobs, fit, loader, make_trainer

pytestmark = pytest.mark.filterwarnings("ignore:The model gets only")


def placed(banks, labels, pools):
    """From docs/method.md, for layers so narrow that they keep all their directions."""
    sides, shares = ([], []), {1: [1], 2: [0.1, 0.9], 3: [0.1, 0.45, 0.45]}[len(banks)]
    for bank, pool, share in zip(map(reference.normalise, banks), map(reference.normalise, pools), shares, strict=True):
        within = bank - np.stack([bank[labels == c].mean(0) for c in labels])
        covariance = within.T @ within / len(bank)
        whiten = np.linalg.cholesky(
            np.linalg.inv(covariance + 0.15 * covariance.diagonal().mean() * np.eye(len(covariance)))
        )
        for side, rows in zip(sides, (bank, pool), strict=True):
            side.append(share**0.5 * reference.normalise((rows - bank.mean(0)) @ whiten))
    return map(np.hstack, sides)


def assert_follows_description(ranking, banks, labels, pools, logits):
    logits, labels = np.asarray(logits, dtype=np.float64), np.asarray(labels)
    bank, pool = placed(banks, labels, pools)
    distances, asked = np.linalg.norm(pool[:, None] - bank, axis=2), np.argsort(-logits)[:, :4]
    far = [np.log(np.sort(distances[:, labels == c])[:, :3].clip(0.01)).mean(1) for c in range(logits.shape[1])]
    far = np.take_along_axis(np.stack(far, 1), asked, 1)
    against = far - 0.05 * np.log(np.bincount(labels))[asked]
    ambiguity = against[:, 0] - against[:, 1:].min(1)
    np.testing.assert_allclose(ranking.ambiguity, ambiguity, atol=1e-3)
    np.testing.assert_allclose(ranking.atypicality, far[:, 0], atol=1e-3)
    return ambiguity, far[:, 0]


def crowd_signals(points, predicted, means, votes):
    """From docs/method.md, with one fit for each input."""
    offsets, rows = points - means[predicted], np.column_stack([points, np.full(len(points), 3)])
    centred, signals = offsets - np.average(offsets, 0, votes), []
    for row, same in enumerate(predicted[:, None] == predicted):
        others = np.arange(len(rows)) != row
        head = Ridge(fit_intercept=False).fit(rows[others], same[others].astype(float), votes[others])
        move, own_move = (votes[same] @ part[same] / (votes[same].sum() + 10) for part in (offsets, centred))
        signals.append([np.linalg.norm(move), (centred[row] - own_move) @ own_move, 1 - head.predict(rows[[row]])[0]])
    return np.array(signals).T


def votes_of(bank, labels, pool, predicted, atypicality):
    """From docs/method.md, for a pool with no copies."""
    rows = np.where(predicted[:, None] == labels, np.linalg.norm(pool[:, None] - bank, axis=2), np.inf).argmin(1)
    huddled = np.linalg.norm(pool - [pool[rows == row].mean(0) for row in rows], axis=1) < 0.4 * np.exp(atypicality)
    most = [2 * (predicted == c).sum() / (labels == c).sum() + 1 for c in predicted]
    return np.array([min(1, most[i] / huddled[rows == row].sum()) if huddled[i] else 1 for i, row in enumerate(rows)])


def fixed_score(banks, labels, pools, logits, ambiguity, atypicality):
    bank, pool = placed(banks, labels.numpy(), pools)
    means = np.stack([bank[labels == c].mean(0) for c in labels.unique()])
    predicted, top = logits.argmax(1).numpy(), reference.softmax(logits.double()).max(1)
    likeness, own = pool @ reference.normalise(means).T, np.eye(len(means), dtype=bool)[predicted]
    signals = np.log((1 - top) / top), ambiguity, atypicality, np.where(own, -9, likeness).max(1) - likeness[own]
    votes = votes_of(bank, labels.numpy(), pool, predicted, atypicality)
    covariance = np.cov(signals, aweights=votes, ddof=0)
    spreads = covariance.diagonal() ** 0.5
    bent = 5 * np.arcsinh((signals - np.average(signals, 1, votes)[:, None]) / spreads[:, None] / 5)
    bent[:2] += 1.3 * np.log1p(np.exp(2 * (bent[:2] - 1))) / 2
    weights = [0.45 * (1 + 20 / np.median(np.bincount(labels))), 1, 0.2, 0.35]
    weights[0] *= 1 + 15 * max(0, -covariance[0, 2] / spreads[0] / spreads[2] - votes.sum() ** -0.5)
    displacement, pull, dissent = crowd_signals(pool, predicted, means, votes)
    return np.dot(weights, bent) + 5.5 * displacement + (10 * pull).clip(-0.6, 0.6) + 1.5 * dissent


def test_the_crowd_is_asked_slice_by_slice(monkeypatch):
    monkeypatch.setattr(crowd, "_SLICE", 7)
    codes, slots, means = torch.randn(30, 5).half(), torch.tensor([0, 3] * 14 + [0, 1]), torch.randn(5, 5)
    votes = torch.rand(30).double()
    wanted = crowd_signals(codes.double().numpy(), slots.numpy(), means.double().numpy(), votes.numpy())
    np.testing.assert_allclose(torch.stack(crowd.ask_crowd(codes, slots, means, votes, votes)), wanted, atol=1e-8)


@pytest.mark.parametrize("backend", ["torch", "faiss"])
@pytest.mark.parametrize("depth", [1, 3])
def test_follows_its_description(backend, depth, tmp_path):
    (bank, labels), (pool, truth) = blobs(300, 0, classes=7), blobs(50, 1, classes=7)
    banks, pools = ([x, x.relu()[:, :6] + 0.1, x.tanh()][:depth] for x in (bank, pool))
    logits = torch.randn(50, 7) + 2 * torch.eye(7)[truth]
    FusedDuFP().fit(banks if depth > 1 else bank, labels).save(tmp_path / "bank.safetensors")
    ranking = FusedDuFP.load(tmp_path / "bank.safetensors", backend=backend).rank(pools, logits)
    signals = assert_follows_description(ranking, banks, labels, pools, logits)
    np.testing.assert_allclose(ranking.score, fixed_score(banks, labels, pools, logits, *signals), atol=0.02)
    assert torch.equal(labels[ranking.nearest_rival], ranking.rival)
    assert torch.equal(labels[ranking.nearest_predicted], ranking.prediction)


def test_a_class_that_draws_strangers_is_displaced():
    bank, labels = blobs(400, 0, noise=0.4)
    pool, truth = blobs(400, 1, noise=0.4)
    ranker, probe = FusedDuFP().fit(bank, labels), truth < 2
    gaps = []
    for sink in (0, 1):  # All of classes 2 and 3 are predicted as the sink. The other inputs do not change.
        score = ranker.rank(pool, truth.masked_fill(~probe, sink)).score
        gaps.append(float(score[truth == 0].mean() - score[truth == 1].mean()))
    assert gaps[0] > gaps[1] + 1


def test_validation_data_decides_whom_to_trust():
    def apfds(noise, doubt_knows):
        def sample(seed):
            features, truth = blobs(800, seed, noise=noise)
            wrong = torch.rand(800) < 0.15
            margin = 1 + torch.rand(800) + doubt_knows * 0.7 * ~wrong
            return features, margin[:, None] * torch.eye(4)[(truth + wrong) % 4], truth

        ranker, (features, logits, truth) = FusedDuFP().fit(*blobs(600, 0, noise=noise)), sample(2)
        fixed = ranker.rank(features, logits).evaluate(truth)["apfd"]
        return fixed, ranker.calibrate(*sample(1)).rank(features, logits).evaluate(truth)["apfd"]

    fixed, fitted = apfds(noise=50, doubt_knows=True)
    assert fitted > fixed + 0.02
    fixed, fitted = apfds(noise=1.5, doubt_knows=False)
    assert fitted > max(fixed - 0.01, 0.88)  # The ceiling is 0.925, and the model's doubt alone gives 0.5.


def test_drift_is_measured_apart_from_class_shares():
    slots, votes = torch.arange(2000) % 2, {"vote": torch.ones(2000).double()}
    usual = {"slot": slots, "atypicality": torch.randn(2000) + 5 * slots}
    weighing, ones = (
        Weighing(torch.tensor([9, 9]), usual),
        {"slot": torch.ones_like(slots), "atypicality": torch.randn(2000) + 5},
    )
    assert weighing.drift(ones | votes)[0] < 0.05
    drift, by_class = weighing.drift(usual | votes | {"atypicality": usual["atypicality"] + slots})
    assert [drift, *by_class] == pytest.approx([0.47, 0, 1], abs=0.05)


@pytest.mark.parametrize(("further", "sign"), [(0, -1), (2, 1)])
def test_an_excess_of_predictions_is_suspect_only_if_they_have_drifted(further, sign):
    def evidence(slots):
        return {"slot": slots, "atypicality": torch.randn(len(slots))}

    usual, pool = evidence(torch.arange(2000) % 2), evidence((torch.arange(2000) % 10 > 0).long())
    pool |= {"atypicality": pool["atypicality"] + further, "vote": torch.ones(2000).double()}
    score = Weighing(torch.tensor([500, 500]), usual).score(pool, crowd.Crowd(*torch.zeros(3, 2000).double()))
    assert sign * (score[pool["slot"] == 1].mean() - score[pool["slot"] == 0].mean()) > 1


def test_the_pools_signals_are_bounded():
    usual = {"slot": (torch.arange(2000) < 20).long(), "atypicality": torch.zeros(2000)}
    pool, nothing = usual | {"slot": torch.arange(2000) % 2, "vote": torch.ones(2000).double()}, torch.zeros(2000)
    weighing = Weighing(torch.tensor([990, 10]), usual)
    assert weighing.score(pool, crowd.Crowd(*[nothing.double()] * 3))[1] == pytest.approx(-1)
    pulled = crowd.Crowd(nothing, pool["slot"] - 0.5, nothing.double())
    assert Weighing(torch.tensor([990, 10])).score(pool, pulled)[:2].tolist() == pytest.approx([-0.6, 0.6])


def ten_classes(count, seed):
    features, labels = blobs(count, seed, classes=10, noise=1.0)
    return (
        features,
        -(torch.cdist(features, torch.randn(10, 8, generator=torch.Generator().manual_seed(99))) ** 2),
        labels,
    )


@pytest.fixture(params=["validation data", "none"])
def ranker(request):
    ranker = FusedDuFP().fit(*ten_classes(2000, 0)[::2])
    return ranker if request.param == "none" else ranker.calibrate(*ten_classes(500, 1))


def test_copies_change_no_score_in_any_order(ranker):
    features, logits, _ = ten_classes(300, 2)
    rows = torch.cat([torch.arange(300), torch.full((400,), 7), torch.arange(50).repeat(5)])[torch.randperm(950)]
    plain, repeated = ranker.rank(features, logits), ranker.rank(features[rows], logits[rows])
    torch.testing.assert_close(repeated.score, plain.score[rows], atol=1e-3, rtol=0)
    assert not repeated.drifted


@pytest.mark.filterwarnings("ignore:The pool has drifted")
def test_a_burst_of_near_copies_hardly_moves_the_other_inputs(ranker):
    features, logits, _ = ten_classes(1000, 2)
    plain = ranker.rank(features, logits).score
    for row in range(3):
        frames = features[row] + 0.02 * torch.randn(500, 8)
        score = ranker.rank(torch.cat([features, frames]), torch.cat([logits, logits[row].expand(500, -1)])).score
        assert (score[:1000] - plain).std() < 0.1 * plain.std()


@pytest.mark.parametrize(("spread", "counted"), [(0.001, 2 * (200 / 100 + 0.5)), (0.2, 200)])
def test_only_inputs_that_huddle_at_a_bank_row_lose_votes(spread, counted):
    same = torch.zeros(200, dtype=torch.int32)
    pool = {"slot": same, "nearest_predicted": same, "ambiguity": torch.arange(200.0), "atypicality": same - 1.0}
    alone, _ = copies.votes(pool | {"code": spread * torch.randn(200, 48).half()}, torch.tensor([100]))
    assert alone.sum() == pytest.approx(counted)


@pytest.mark.filterwarnings("ignore:The pool has drifted")
@pytest.mark.parametrize(("validated", "most_lost"), [(True, 0.02), (False, 0.1)])
def test_softmax_leads_where_the_model_is_surest_far_from_the_bank(validated, most_lost):
    """Two moons, with the pool's inputs doubled."""
    inputs, labels = map(torch.tensor, make_moons(3000, noise=0.27, random_state=0))
    inputs = (inputs - inputs.mean(0)).float() / inputs.std(0).float()
    net = nn.Sequential(*(nn.Sequential(nn.Linear(n, 64), nn.ReLU()) for n in (2, 64, 64)), nn.Linear(64, 2))
    optimiser = torch.optim.Adam(net.parameters(), 4e-3)
    for rows in torch.randint(1000, (200, 128)):
        optimiser.zero_grad()
        nn.functional.cross_entropy(net(inputs[rows]), labels[rows]).backward()
        optimiser.step()

    def seen(x):
        return [net[:depth](x) for depth in (3, 2, 1)], net(x)

    ranker, pool = FusedDuFP().fit(seen(inputs[:1000])[0], labels[:1000]), seen(2 * inputs[2000:])
    if validated:
        ranker.calibrate(*seen(inputs[1000:2000]), labels[1000:2000])
    fused, softmax = (r.rank(*pool).evaluate(labels[2000:])["apfd"] for r in (ranker, DeepGini()))
    assert fused > softmax - most_lost


@pytest.mark.parametrize("spoil", [torch.zeros_like, torch.ones_like, lambda x: x * (torch.arange(200) < 3)])
def test_wide_layers_that_are_dead_or_constant(spoil):
    (bank, labels), (pool, truth) = (blobs(count, count, width=200, noise=2) for count in (12_000, 60))
    predicted, state = truth.index_fill(0, torch.tensor([7]), (truth[7] + 1) % 4), torch.get_rng_state()
    ranking = (
        FusedDuFP().fit([spoil(bank), bank, bank.relu()], labels).rank([spoil(pool), pool, pool.relu()], predicted)
    )
    assert ranking.score.isfinite().all()
    assert ranking.order[0] == 7
    assert torch.equal(labels[ranking.nearest_predicted], predicted)
    assert torch.equal(state, torch.get_rng_state())


def test_a_class_of_one_and_a_pool_of_one():
    ranker = FusedDuFP().fit(TRAIN[0], TRAIN[1].index_fill(0, torch.tensor([5]), 4))
    ranking = ranker.rank(POOL[0][:1], [4])
    assert ranking.score.isfinite().all()
    assert ranking.nearest_predicted.tolist() == [5]


def test_classes_only_bad_rows_and_missing_layers():
    bank, labels = blobs(300, 0, noise=0.3)
    pool, predicted = blobs(30, 1, noise=0.3)
    predicted[9] = (predicted[9] + 1) % 4
    ranker = FusedDuFP().fit([bank, bank.tanh()], labels)
    with pytest.warns(DuFPWarning, match="1 have NaN"):
        ranking = ranker.rank([pool, pool.tanh().index_fill(0, torch.tensor([20]), torch.nan)], predicted)
    assert ranking.top(2).tolist() == [20, 9]
    with pytest.raises(DuFPError, match="width is 8, but the bank's is 8, 8"):
        ranker.rank(pool, predicted)


@pytest.mark.parametrize(("layer", "depths"), [(None, (6, 4)), (["body.5", "body.0", "body.2"], (6, 1, 3))])
@pytest.mark.parametrize("source", ["train", "validation"])
def test_callback_on_an_mlp(tmp_path, layer, depths, source):
    trainer = make_trainer(tmp_path, dufp := DuFPCallback(FusedDuFP(), layer=layer, reference=source))
    trainer.fit(model := Net(), loader(*TRAIN), loader(*TRAIN))
    trainer.predict(model, loader(*POOL, shuffle=True))
    with torch.no_grad():
        banks, pools = ([model.eval().body[:depth](x) for depth in depths] for x in (TRAIN[0], POOL[0]))
        assert_follows_description(dufp.ranking, banks, TRAIN[1], pools, model(POOL[0]))
    make_trainer(tmp_path, later := DuFPCallback(FusedDuFP(), layer=layer, bank=dufp.bank_path)).predict(
        model, loader(*POOL)
    )
    np.testing.assert_allclose(later.ranking.score, dufp.ranking.score, atol=1e-3)


def test_a_bank_without_earlier_layers_is_refused(tmp_path):
    model = fit(make_trainer(tmp_path, plain := DuFPCallback()), Net())
    with pytest.raises(DuFPError, match="lacks the earlier layers"):
        make_trainer(tmp_path, DuFPCallback(FusedDuFP(), bank=plain.bank_path)).predict(model, loader(*POOL))


def test_whole_blocks_of_a_cnn_are_chosen(tmp_path):
    images = loader(torch.rand(20, 1, 12, 12), torch.arange(20) % 10)
    make_trainer(tmp_path, dufp := DuFPCallback(FusedDuFP(), reference=images)).predict(Classifier(ResNet20()), images)
    info = bank_info(dufp.bank_path)
    assert (info["earlier_layers"], info["widths"]) == (["net.blocks.6", "net.blocks.2"], [64, 256, 64])


class TorchEncoder(nn.Module):
    def __init__(self, batch_first):
        super().__init__()
        self.embed, self.head, self.batch_first = nn.Embedding(50, 16), nn.Linear(16, 4), batch_first
        self.encoder = nn.TransformerEncoder(
            nn.TransformerEncoderLayer(16, 2, 16, batch_first=batch_first), 4, None, batch_first
        )

    def forward(self, input_ids, attention_mask):
        tokens = self.embed(input_ids if self.batch_first else input_ids.T)
        tokens = self.encoder(tokens, src_key_padding_mask=attention_mask == 0)
        return self.head(tokens[:, 0] if self.batch_first else tokens[0])


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
@pytest.mark.parametrize("kind", ["bert", "batch first", "tokens first"])
def test_padding_does_not_reach_a_transformers_layers(tmp_path, kind):
    from transformers import BertConfig, BertForSequenceClassification

    class Wrapper(pl.LightningModule):
        def predict_step(self, batch):
            return self.net(batch["input_ids"], batch["attention_mask"])

    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 4, "num_attention_heads": 2}
    model, tokens, scores = Wrapper(), torch.randint(1, 50, (304, 9)), []
    config = BertConfig(vocab_size=50, num_labels=4, initializer_range=0.3, **sizes)
    model.net = BertForSequenceClassification(config) if kind == "bert" else TorchEncoder(kind == "batch first")
    mask = (torch.arange(9) < torch.randint(2, 6, (304, 1))).long()
    bank = DataLoader(Records(input_ids=tokens[:203], attention_mask=mask[:203], labels=TRAIN[1]), 32)
    trainer = make_trainer(tmp_path, dufp := DuFPCallback(FusedDuFP(), reference=bank))
    for length in (5, 9):
        trainer.predict(
            model, DataLoader(Records(input_ids=tokens[203:, :length], attention_mask=mask[203:, :length]), 9)
        )
        scores.append(dufp.ranking.score)
    np.testing.assert_allclose(*scores, atol=2e-3)
    chosen = bank_info(dufp.bank_path)["earlier_layers"]
    assert len(chosen) == 2
    assert all(name.rstrip("0123").endswith(("layer.", "layers.", "encoder", "bert")) for name in chosen), chosen


def test_a_bank_of_the_first_release_opens_and_ranks():
    """It holds the two layers below, and validation data."""
    (bank, labels), (pool, truth) = blobs(80, 0), blobs(50, 1)
    logits = torch.randn(50, 4) + 2 * torch.eye(4)[truth]
    ranking = FusedDuFP.load(Path(__file__).with_name("fused-0.1.safetensors")).rank([pool, pool.tanh()], logits)
    assert_follows_description(ranking, [bank, bank.tanh()], labels, [pool, pool.tanh()], logits)
    assert ranking.fault_probability is not None
