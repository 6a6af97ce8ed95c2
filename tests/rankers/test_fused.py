import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader

from examples.fashion_resnet import Classifier, ResNet20
from lightning_dufp import DuFPCallback, DuFPError, DuFPWarning, FusedDuFP, bank_info
from tests import reference
from tests.toys import POOL, TRAIN, Net, Records, blobs, fit, loader, make_trainer

pytestmark = pytest.mark.filterwarnings("ignore:The model gets only")


def fused(banks, labels, pools, logits):
    """From docs/method.md."""
    logits, labels = np.asarray(logits, dtype=np.float64), np.asarray(labels)
    asked, parts = np.argsort(-logits)[:, :4], []
    for bank, pool in zip(banks, pools, strict=True):
        distances = np.linalg.norm(reference.normalise(pool)[:, None] - reference.normalise(bank), axis=2)
        by_class = [
            np.log(np.sort(distances[:, labels == c])[:, :4].clip(1e-4)).mean(1) for c in range(logits.shape[1])
        ]
        parts.append(np.take_along_axis(np.stack(by_class, 1), asked, 1))
    signals = [part[:, 0] - part[:, 1:].min(1) for part in parts] + [part[:, 0] for part in parts]
    signals.append(1 - reference.softmax(logits).max(1))
    weights = [w / (len(parts) - 0.5) for w in [0.5] + [1] * (len(parts) - 1)] + [0.4 / len(parts)] * len(parts) + [0.1]
    return sum(w * (x - x.mean()) / x.std() for w, x in zip(weights, signals, strict=True))


@pytest.mark.parametrize("backend", ["torch", "faiss"])
@pytest.mark.parametrize("depth", [1, 3])
def test_follows_its_description(backend, depth, tmp_path):
    (bank, labels), (pool, truth) = blobs(300, 0, classes=7), blobs(50, 1, classes=7)
    banks, pools = ([x, x.relu()[:, :6] + 0.1, x.tanh()][:depth] for x in (bank, pool))
    logits = torch.randn(50, 7) + 2 * torch.eye(7)[truth]
    FusedDuFP().fit(banks if depth > 1 else bank, labels).save(tmp_path / "bank.safetensors")
    ranking = FusedDuFP.load(tmp_path / "bank.safetensors", backend=backend).rank(pools, logits)
    np.testing.assert_allclose(ranking.score, fused(banks, labels, pools, logits), atol=1e-3)
    assert torch.equal(labels[ranking.nearest_rival], ranking.rival)
    assert torch.equal(labels[ranking.nearest_predicted], ranking.prediction)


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
        np.testing.assert_allclose(dufp.ranking.score, fused(banks, TRAIN[1], pools, model(POOL[0])), atol=1e-3)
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
