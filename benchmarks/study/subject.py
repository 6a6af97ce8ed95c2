"""A subject's data, trained models and pools, each made once and cached."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from benchmarks.study.cache import cached
from benchmarks.study.config import SubjectConfig
from benchmarks.study.data import Data, Inputs, Split
from benchmarks.study.image_shifts import attack_images, corrupt_images
from benchmarks.study.models import FrozenTextModel, TextModel, build_model, run_in_batches
from benchmarks.study.sources import load_data
from benchmarks.study.text_shifts import attack_texts, corrupt_texts, vocabulary
from benchmarks.study.training import Recipe, train

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")


class Subject:
    def __init__(self, config: SubjectConfig, data_roots: Sequence[Path], cache: Path) -> None:
        self.config = config
        self.name = config.name
        self.folder = cache / config.cache_name
        self._data_roots = data_roots
        self._models: dict[int, nn.Module] = {}

    @cached_property
    def data(self) -> Data:
        return load_data(self._data_roots, **self.config.data)

    @cached_property
    def splits(self) -> dict[str, Split]:
        training, validation = self.data.train.hold_out(self.config.validation_size)
        return {"train": training, "validation": validation, "test": self.data.test}

    @property
    def has_images(self) -> bool:
        return getattr(self.splits["train"].inputs, "ndim", 0) == 4

    def model_seed(self, repeat: int) -> int:
        return repeat if self.config.retrain_each_repeat else 0

    def model_folder(self, repeat: int) -> Path:
        return self.folder / f"model{self.model_seed(repeat)}"

    def untrained_model(self, repeat: int) -> nn.Module:
        pl.seed_everything(self.model_seed(repeat), verbose=False)
        return build_model(int(self.splits["train"].labels.max()) + 1, **self.config.model)

    def trainable(self, model: nn.Module, split: Split, name: str) -> tuple[nn.Module, Split]:
        """The part of ``model`` that is trained, and ``split`` as that part takes it."""
        if not isinstance(model, FrozenTextModel):
            return model, split
        model.to(DEVICE)
        embedded = cached(
            self.folder / f"{name}-embedded.pt", lambda: run_in_batches(model.embed, split.inputs, DEVICE)
        )
        return model.head, Split(embedded, split.labels)

    def model(self, repeat: int) -> nn.Module:
        seed = self.model_seed(repeat)
        if seed not in self._models:
            model = self.untrained_model(repeat)
            if self.config.training:
                recipe, folder = Recipe(**self.config.training), self.model_folder(repeat)
                net, data = self.trainable(model, self.splits["train"], "train")

                def trained_weights() -> dict[str, Tensor]:
                    train(net.train(), recipe, data, folder)
                    return net.state_dict()

                net.load_state_dict(cached(folder / "weights.pt", trained_weights))
            self._models = {seed: model.to(DEVICE).eval().requires_grad_(False)}
        return self._models[seed]

    def pool_rows(self, split: str, repeat: int) -> Tensor:
        """Each repeat takes the next ``pool_size`` rows of the shuffled split, going round at its end.

        A validation pool takes at most half of its split, so that the rest can calibrate the rankers.
        """
        count = len(self.splits[split])
        size = min(self.config.pool_size, count // 2 if split == "validation" else count)
        return torch.randperm(count, generator=torch.Generator().manual_seed(1)).roll(-repeat * size)[:size]

    def shifted_pool(self, split: str, name: str) -> Split:
        """One half of a really shifted set serves for validation, and the other for the test."""
        source = self.data.shifted[name]
        half = source.hold_out(len(source) // 2)[split == "test"]
        return half.subset(torch.arange(min(len(half), self.config.pool_size)))

    def pool(self, split: str, condition: str, repeat: int) -> Split:
        clean = self.splits[split].subset(self.pool_rows(split, repeat))
        if condition == "clean":
            return clean
        make = self._corrupt if condition == "corrupted" else self._attack_half
        path = self.folder / "pools" / f"{split}-{condition}-{repeat}.pt"
        return Split(cached(path, lambda: make(clean, repeat)), clean.labels)

    def _corrupt(self, pool: Split, repeat: int) -> Inputs:
        if self.has_images:
            return corrupt_images(pool.inputs, repeat)
        return corrupt_texts(pool.inputs, vocabulary(self.splits["train"].inputs), repeat)

    def _attack_half(self, pool: Split, repeat: int) -> Inputs:
        model = self.model(repeat)
        rows = torch.randperm(len(pool), generator=torch.Generator().manual_seed(repeat))[: len(pool) // 2]
        half = pool.subset(rows)
        if isinstance(model, TextModel):
            words = vocabulary(self.splits["train"].inputs)
            attacked = attack_texts(model, half.inputs, half.labels, words, **self.config.attack)
            replaced = dict(zip(rows.tolist(), attacked, strict=True))
            return [replaced.get(row, text) for row, text in enumerate(pool.inputs)]
        return pool.inputs.index_copy(
            0, rows, attack_images(model, half.inputs, half.labels, repeat, **self.config.attack)
        )
