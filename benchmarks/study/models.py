"""The subjects' networks. Each maps raw inputs to logits, and ends in a Linear."""

import importlib.util
from collections.abc import Callable, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from examples.fashion_resnet import Block, ResNet20


class SmallViT(nn.Module):
    def __init__(self, classes: int, size: int = 28, patch: int = 7, width: int = 64, depth: int = 4) -> None:
        super().__init__()
        self.patches = nn.Conv2d(1, width, patch, patch)
        self.positions = nn.Parameter(0.02 * torch.randn((size // patch) ** 2, width))
        self.blocks = nn.Sequential(
            *(
                nn.TransformerEncoderLayer(width, 4, 2 * width, 0.0, "gelu", batch_first=True, norm_first=True)
                for _ in range(depth)
            )
        )
        self.norm = nn.LayerNorm(width)
        self.head = nn.Linear(width, classes)

    def forward(self, images: Tensor) -> Tensor:
        tokens = self.patches(images * 2 - 1).flatten(2).transpose(1, 2) + self.positions
        return self.head(self.norm(self.blocks(tokens)).mean(1))


class ResNet8(ResNet20):
    """ResNet-20 with one block in each stage."""

    def __init__(self, classes: int) -> None:
        super().__init__(classes)
        self.blocks = nn.Sequential(Block(16, 16, 1), Block(16, 32, 2), Block(32, 64, 2))
        self.to(memory_format=torch.channels_last)


def _cnn(classes: int, widths: Sequence[int] = (16, 32, 64), hidden: int = 128) -> nn.Sequential:
    net = nn.Sequential()
    for inputs, outputs in pairwise([1, *widths]):
        conv = nn.Conv2d(inputs, outputs, 3, padding=1, bias=False)
        net.append(nn.Sequential(conv, nn.BatchNorm2d(outputs), nn.ReLU(), nn.MaxPool2d(2, ceil_mode=True)))
    net.extend([nn.Flatten(), nn.Linear(16 * widths[-1], hidden), nn.ReLU(), nn.Linear(hidden, classes)])
    return net.to(memory_format=torch.channels_last)


class CharacterCNN(nn.Module):
    """Reads the first bytes of a word."""

    def __init__(self, classes: int, length: int = 14, width: int = 64) -> None:
        super().__init__()
        self.length = length
        self.bytes = nn.Embedding(256, 24)
        self.convolutions = nn.Sequential(
            *(nn.Sequential(nn.Conv1d(inputs, width, 3, padding=1), nn.ReLU()) for inputs in (24, width))
        )
        self.head = nn.Sequential(nn.Linear(width, width), nn.ReLU(), nn.Linear(width, classes))

    def forward(self, words: Sequence[str]) -> Tensor:
        codes = [list(word.encode()[: self.length].ljust(self.length)) for word in words]
        embedded = self.bytes(torch.tensor(codes, device=self.bytes.weight.device))
        return self.head(self.convolutions(embedded.transpose(1, 2)).amax(2))


def _mlp(classes: int, widths: Sequence[int]) -> nn.Sequential:
    net = nn.Sequential(nn.Flatten())
    for inputs, outputs in pairwise(widths):
        net.extend([nn.Linear(inputs, outputs), nn.ReLU()])
    return net.append(nn.Linear(widths[-1], classes))


def _locate(name: str) -> str:
    """A hub name or folder as it is; ``package:NAME/FOLDER`` is a folder inside an installed package."""
    if not name.startswith("package:"):
        return name
    package, folder = name.removeprefix("package:").split("/", 1)
    spec = importlib.util.find_spec(package)
    if spec is None or spec.origin is None:
        raise SystemExit(f"The package {package} is not installed. Install it, or name a hub model or a folder.")
    return str(Path(spec.origin).parent / folder)


class TextModel(nn.Module):
    """A Hugging Face sequence classifier that takes plain texts."""

    loader = "AutoModelForSequenceClassification"

    def __init__(self, name: str, max_length: int = 64, **options: Any) -> None:
        import transformers

        super().__init__()
        self.tokenizer = transformers.AutoTokenizer.from_pretrained(_locate(name))
        self.encoder = getattr(transformers, self.loader).from_pretrained(_locate(name), **options)
        self.max_length = max_length

    def tokenize(self, texts: Sequence[str]) -> Any:
        tokens = self.tokenizer(
            list(texts), padding=True, truncation=True, max_length=self.max_length, return_tensors="pt"
        )
        return tokens.to(self.encoder.device)

    def forward(self, texts: Sequence[str]) -> Tensor:
        return self.encoder(**self.tokenize(texts)).logits


class FrozenTextModel(TextModel):
    """A frozen sentence encoder under a small head, which alone is trained."""

    loader = "AutoModel"

    def __init__(self, classes: int, name: str, hidden: int = 256) -> None:
        super().__init__(name, add_pooling_layer=False)
        self.encoder.requires_grad_(False)
        width = self.encoder.config.hidden_size
        self.head = nn.Sequential(nn.Linear(width, hidden), nn.ReLU(), nn.Dropout(0.2), nn.Linear(hidden, classes))

    def embed(self, texts: Sequence[str]) -> Tensor:
        tokens = self.tokenize(texts)
        mask = tokens["attention_mask"].unsqueeze(-1)
        return (self.encoder(**tokens).last_hidden_state * mask).sum(1) / mask.sum(1)

    def forward(self, texts: Sequence[str]) -> Tensor:
        return self.head(self.embed(texts))


class ImageModel(nn.Module):
    """A Hugging Face image classifier that takes pixels in [0, 1]."""

    def __init__(
        self, name: str, mean: Sequence[float] = (0.5,), std: Sequence[float] = (0.5,), **options: Any
    ) -> None:
        from transformers import AutoModelForImageClassification

        super().__init__()
        self.encoder = AutoModelForImageClassification.from_pretrained(_locate(name), **options)
        self.mean, self.std = (torch.tensor(values).view(-1, 1, 1) for values in (mean, std))

    def forward(self, images: Tensor) -> Tensor:
        return self.encoder(pixel_values=(images - self.mean.to(images)) / self.std.to(images)).logits


_ARCHITECTURES: dict[str, Callable[..., nn.Module]] = {
    "resnet20": ResNet20,
    "resnet8": ResNet8,
    "cnn": _cnn,
    "characters": CharacterCNN,
    "vit": SmallViT,
    "mlp": _mlp,
    "frozen-text": FrozenTextModel,
    "huggingface-text": lambda classes, **options: TextModel(num_labels=classes, **options),
    "huggingface-image": lambda classes, **options: ImageModel(num_labels=classes, **options),
}


def build_model(classes: int, architecture: str, **options: Any) -> nn.Module:
    if architecture not in _ARCHITECTURES:
        raise SystemExit(f"Unknown architecture {architecture!r}. Choose from {', '.join(_ARCHITECTURES)}.")
    return _ARCHITECTURES[architecture](classes, **options)


def batches(inputs: Any, size: int = 128) -> list[Tensor]:
    """Row numbers for each batch. Texts are grouped by length, which halves the padding."""
    if isinstance(inputs, Tensor):
        return list(torch.arange(len(inputs)).split(size))
    return list(torch.tensor([len(text) for text in inputs]).argsort(stable=True).split(size))


@torch.no_grad()
def run_in_batches(function: Callable[[Any], Tensor], inputs: Any, device: torch.device) -> Tensor:
    """Apply ``function`` to all inputs, and return its rows in the inputs' order, on the CPU."""
    groups = batches(inputs)
    if isinstance(inputs, Tensor):
        return torch.cat([function(inputs[rows].to(device)).cpu() for rows in groups])
    outputs = torch.cat([function([inputs[row] for row in rows.tolist()]).cpu() for rows in groups])
    return outputs[torch.cat(groups).argsort()]


def device_of(model: nn.Module) -> torch.device:
    return next(model.parameters()).device


def logits_of(model: nn.Module, inputs: Any) -> Tensor:
    return run_in_batches(model, inputs, device_of(model))
