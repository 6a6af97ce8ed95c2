"""Other projects' own classes, each against features that are taken from the model by hand."""

import copy

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_dufp import DuFPCallback, FusedDuFP, bank_info
from tests import reference
from tests.toys import POOL, SILENT, TRAIN, VAL, Net, assert_matches, expected, loader, make_trainer, rank

pytestmark = SILENT


class Lit(pl.LightningModule):
    def __init__(self, net, logits, labels):
        super().__init__()
        self.net, self.logits, self.labels = net, logits, labels

    def training_step(self, batch, batch_idx):
        return F.cross_entropy(self.logits(self.net, batch), self.labels(batch))

    def validation_step(self, batch, batch_idx):
        self.log("loss", self.training_step(batch, batch_idx), batch_size=1)

    def predict_step(self, batch, batch_idx):
        return self.logits(self.net, batch).argmax(1)

    def configure_optimizers(self):
        return torch.optim.Adam([weight for weight in self.parameters() if weight.requires_grad], 0.01)


def unharmed(folder, model, train, val, pool, **options):
    """Fit and predict with and without the callback, which must change nothing."""
    torch.manual_seed(0)
    (trainer := make_trainer(folder)).fit(plain := copy.deepcopy(model), train(), val)
    returned = trainer.predict(plain, pool)
    torch.manual_seed(0)
    dufp = rank(folder, model, pool, train(), val, **options)
    torch.testing.assert_close((model.state_dict(), dufp.returned), (plain.state_dict(), returned), rtol=0, atol=0)
    model.eval().requires_grad_(False)
    return dufp, torch.cat(returned)


def texts(data):
    generator = torch.Generator().manual_seed(len(data[1]))
    lengths = torch.randint(3, 12, data[1].shape, generator=generator).tolist()
    tokens = [torch.randint(2, 20, (n,), generator=generator) + 6 * y for n, y in zip(lengths, data[1], strict=True)]
    return [{"input_ids": ids.tolist(), "labels": int(y)} for ids, y in zip(tokens, data[1], strict=True)]


def padder(side):
    from tokenizers import Tokenizer, models
    from transformers import DataCollatorWithPadding, PreTrainedTokenizerFast

    words = Tokenizer(models.WordLevel({"?": 0, "_": 1} | {str(i): i for i in range(2, 40)}, "?"))
    return DataCollatorWithPadding(PreTrainedTokenizerFast(tokenizer_object=words, pad_token="_", padding_side=side))


def transformer(kind):
    import transformers

    sizes = {"hidden_size": 16, "intermediate_size": 24, "num_hidden_layers": 3, "num_attention_heads": 2}
    config = getattr(transformers, f"{kind}Config")(vocab_size=40, num_labels=4, pad_token_id=1, **sizes)
    return transformers.AutoModelForSequenceClassification.from_config(config)


def text_features(kind, net, rows):
    """One text at a time, so with no padding."""
    found, head = [], {"Bert": "classifier", "Roberta": "classifier.out_proj", "Llama": "score"}[kind]
    handle = net.get_submodule(head).register_forward_pre_hook(lambda module, args: found.append(args[0]))
    for row in rows:
        net(input_ids=torch.tensor([row["input_ids"]]))
    handle.remove()
    return torch.cat([x[:, -1] if x.ndim == 3 else x for x in found])


@pytest.mark.parametrize("adapter", [None, "lora", "lora on the head"])
@pytest.mark.parametrize(("kind", "side"), [("Bert", "right"), ("Roberta", "right"), ("Llama", "left")])
def test_transformers_and_peft(tmp_path, kind, side, adapter):
    import peft

    net = base = transformer(kind)
    if adapter is not None:
        head = {"Bert": "classifier", "Roberta": "out_proj", "Llama": "score"}[kind]
        inner = ["q_proj", "v_proj"] if kind == "Llama" else ["query", "value"]
        options = (
            {"task_type": "SEQ_CLS", "target_modules": inner}
            if adapter == "lora"
            else {"target_modules": [*inner, head]}
        )
        net = peft.get_peft_model(net, peft.LoraConfig(r=2, **options))
    model, rows = Lit(net.train(), lambda net, batch: net(**batch).logits, lambda batch: batch["labels"]), texts(TRAIN)
    val, pool = (DataLoader(texts(data), 16, collate_fn=padder(side)) for data in (VAL, POOL))
    dufp, classes = unharmed(
        tmp_path, model, lambda: DataLoader(rows, 32, shuffle=True, collate_fn=padder(side)), val, pool
    )
    ours, theirs = (text_features(kind, base, data) for data in (rows, texts(POOL)))
    assert_matches(dufp.ranking, reference.dufp(ours, TRAIN[1], theirs, classes), atol=2e-3)


@pytest.mark.parametrize("change", ["disabled", "merged"])
def test_an_adapter_that_changes_after_fit(tmp_path, change):
    import peft

    base, rows = transformer("Bert"), texts(TRAIN)
    net = peft.get_peft_model(base, peft.LoraConfig(r=2, target_modules=["query", "value", "dense"]))
    model = Lit(net, lambda net, batch: net(**batch).logits, lambda batch: batch["labels"])
    trainer = make_trainer(tmp_path, dufp := DuFPCallback(report=False))
    trainer.fit(model, DataLoader(rows, 32, collate_fn=padder("right")))
    net.disable_adapter_layers() if change == "disabled" else setattr(model, "net", net.merge_and_unload())
    classes = torch.cat(trainer.predict(model, DataLoader(texts(POOL), 16, collate_fn=padder("right"))))
    with torch.no_grad():
        ours, theirs = (text_features("Bert", base.eval(), data) for data in (rows, texts(POOL)))
    assert_matches(dufp.ranking, reference.dufp(ours, TRAIN[1], theirs, classes), atol=2e-3)


@pytest.mark.parametrize(("kind", "side"), [("Bert", "right"), ("Llama", "left")])
def test_earlier_layers_of_a_transformer_ignore_the_padding(tmp_path, kind, side):
    model, scores = Lit(transformer(kind), lambda net, batch: net(**batch).logits, None), []
    for size in (1, 16):
        pool, bank = (DataLoader(texts(data), size, collate_fn=padder(side)) for data in (POOL, VAL))
        dufp = rank(tmp_path, model, pool, reference=bank, ranker=FusedDuFP())
        assert len(bank_info(dufp.bank_path)["widths"]) == 3
        scores.append(dufp.ranking.score)
    torch.testing.assert_close(*scores, atol=5e-3, rtol=0)


def test_a_distilled_vision_transformer(tmp_path):
    from transformers import DeiTConfig, DeiTForImageClassificationWithTeacher

    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2}
    net = DeiTForImageClassificationWithTeacher(
        DeiTConfig(image_size=4, patch_size=2, num_channels=2, num_labels=4, **sizes)
    )
    train, val, pool = ((x.repeat(1, 4).view(-1, 2, 4, 4), y) for x, y in (TRAIN, VAL, POOL))
    model = Lit(net, lambda net, batch: net(pixel_values=batch[0]).logits, lambda batch: batch[1])
    dufp, classes = unharmed(tmp_path, model, lambda: loader(*train), loader(*val), loader(pool[0]))
    ours, theirs = (net.deit(x).last_hidden_state[:, :2].flatten(1) for x in (train[0], pool[0]))
    assert_matches(dufp.ranking, reference.dufp(ours, TRAIN[1], theirs, classes), atol=1e-3)


@pytest.mark.parametrize("workers", [0, 1])
def test_torchdata_keeps_its_position(tmp_path, workers):
    from torchdata.stateful_dataloader import StatefulDataLoader

    def run(*callbacks):
        torch.manual_seed(0)
        options = {"num_workers": workers, "persistent_workers": workers > 0, "drop_last": True}
        train = StatefulDataLoader(TensorDataset(*TRAIN), 16, shuffle=True, **options)
        (trainer := make_trainer(tmp_path, *callbacks, max_steps=17)).fit(model := Net(), train)
        state = repr(train.state_dict())
        trainer.predict(model, StatefulDataLoader(TensorDataset(POOL[0]), 16))
        return model, state

    (model, ours), (plain, theirs) = run(dufp := DuFPCallback()), run()
    assert ours == theirs
    torch.testing.assert_close(model.state_dict(), plain.state_dict(), rtol=0, atol=0)
    assert_matches(dufp.ranking, expected(model))


def graphs(data):
    from torch_geometric.data import Data

    made = []
    for row, (x, y) in enumerate(zip(*data, strict=True)):
        nodes = torch.arange(3 + row % 4)
        made.append(Data(x + 0.1 * nodes[:, None], torch.stack([nodes, nodes.roll(1)]), y=y[None]))
    return made


def test_graph_classification(tmp_path):
    from torch_geometric.loader import DataLoader
    from torch_geometric.nn import GCNConv, global_mean_pool

    class Gcn(nn.Module):
        def __init__(self):
            super().__init__()
            self.conv, self.head = GCNConv(8, 12), nn.Linear(12, 4)

        def features(self, batch):
            return global_mean_pool(self.conv(batch.x, batch.edge_index).tanh(), batch.batch)

        def forward(self, batch):
            return self.head(self.features(batch))

    model = Lit(Gcn(), lambda net, batch: net(batch), lambda batch: batch.y)
    val, pool = DataLoader(graphs(VAL), 16), DataLoader(graphs(POOL), 16)
    dufp, classes = unharmed(tmp_path, model, lambda: DataLoader(graphs(TRAIN), 16, shuffle=True), val, pool)
    ours, theirs = (model.net.features(next(iter(DataLoader(graphs(data), 999)))) for data in (TRAIN, POOL))
    assert_matches(dufp.ranking, want := reference.dufp(ours, TRAIN[1], theirs, classes))
    make_trainer(tmp_path, later := DuFPCallback(bank=dufp.bank_path)).predict(model, pool)
    assert_matches(later.ranking, want)


@pytest.mark.filterwarnings("ignore:.*of the pool's inputs are in the bank")
def test_node_classification(tmp_path):
    from torch_geometric.data import Data
    from torch_geometric.loader import DataLoader
    from torch_geometric.nn import GCN

    x, y = (torch.cat(parts) for parts in zip(VAL, TRAIN, strict=True))
    order = y.argsort(stable=True)
    graph = Data(x, torch.stack([order, order.roll(1)]), y=y, train_mask=torch.arange(334) < 131)

    class Nodes(Lit):
        def training_step(self, graph, batch_idx):
            return F.cross_entropy(self.logits(self.net, graph)[graph.train_mask], graph.y[graph.train_mask])

    model = Nodes(GCN(8, 12, 2, 4, act="tanh"), lambda net, graph: net(graph.x, graph.edge_index), None)
    dufp, classes = unharmed(tmp_path, model, lambda: DataLoader([graph]), DataLoader([graph]), DataLoader([graph]))
    hidden = model.net.convs[0](x, graph.edge_index).tanh()
    assert_matches(dufp.ranking, reference.dufp(hidden[:131], VAL[1], hidden, classes))


def test_monai(tmp_path):
    from monai.data import DataLoader, Dataset
    from monai.networks.nets import DenseNet
    from monai.transforms import Compose, EnsureTyped, ScaleIntensityRanged

    def images(data):
        rows = [{"image": np.tile(x.numpy(), (1, 8, 1)), "label": int(y)} for x, y in zip(*data, strict=True)]
        return Dataset(rows, Compose([EnsureTyped("image"), ScaleIntensityRanged("image", -5, 5, 0, 1)]))

    net = DenseNet(2, 1, 4, init_features=4, growth_rate=4, block_config=(1, 1))
    model = Lit(net, lambda net, batch: net(batch["image"]), lambda batch: batch["label"])
    val, pool = (DataLoader(images(data), batch_size=16) for data in (VAL, POOL))
    dufp, classes = unharmed(tmp_path, model, lambda: DataLoader(images(TRAIN), batch_size=16, shuffle=True), val, pool)
    scaled = [(x[:, None, None].repeat(1, 1, 8, 1) + 5) / 10 for x, _ in (TRAIN, POOL)]
    ours, theirs = (net.class_layers[:-1](net.features(x)) for x in scaled)
    assert type(dufp.ranking.score) is torch.Tensor
    assert_matches(dufp.ranking, reference.dufp(ours, TRAIN[1], theirs, classes.as_subclass(torch.Tensor)), atol=1e-3)
