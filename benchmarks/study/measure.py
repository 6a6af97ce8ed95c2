"""The measurements on one subject. Each is a list of flat records, cached as soon as it is made."""

import gc
import time
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import groupby, product
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor

from benchmarks.baselines.datis import datis_select
from benchmarks.baselines.mcp import mcp_order
from benchmarks.study.cache import cached
from benchmarks.study.config import CONDITIONS
from benchmarks.study.data import Split, take
from benchmarks.study.features import Seen, Trained
from benchmarks.study.methods import METHODS, Method, as_scores
from benchmarks.study.subject import Subject
from benchmarks.study.training import Recipe, checkpoint_after
from examples.fashion_resnet import Classifier
from lightning_dufp import DuFPCallback, rankers
from lightning_dufp.metrics import apfd
from lightning_dufp.metrics.functional import PAPER_BUDGETS, budget_count, detection_curve, summarise

Record = dict[str, Any]
Pools = dict[tuple[str, int], Seen]
VARIED_BUDGET = 0.05
_COPIES = 10


def _score_pools(method: Method, trained: Trained, pools: Pools) -> Iterator[Record]:
    pl.seed_everything(0, verbose=False)
    start = time.perf_counter()
    scorer = method.fit(trained)
    fitting = time.perf_counter() - start
    dufp = rankers.DuFP().fit(trained.train.features, trained.train.labels) if method.subsample else None
    for (condition, repeat), whole in pools.items():
        pool = whole.first(method.subsample)
        pl.seed_everything(repeat, verbose=False)
        start = time.perf_counter()
        scores = as_scores(scorer(pool))
        record = {"condition": condition, "repeat": repeat, "seconds": fitting + time.perf_counter() - start}
        if dufp is not None:
            record["dufp_on_subsample"] = float(apfd(dufp.rank(pool.features, pool.logits).score, pool.faults))
        yield record | {"inputs": len(pool.labels)} | summarise(detection_curve(scores, pool.faults))


def _selectors(trained: Trained, pool: Seen) -> dict[str, Any]:
    """Functions from a budget to the inputs picked."""
    dufp, datis = (
        kind().fit(trained.train.features, trained.train.labels).rank(pool.features, pool.logits)
        for kind in (rankers.DuFP, rankers.DATIS)
    )
    by_turns = torch.from_numpy(mcp_order(pool.logits.numpy()))
    return {
        "DuFP top": dufp.top,
        "DuFP varied": partial(dufp.top_varied, features=pool.features),
        "DATIS": partial(datis_select, datis.order, pool.features),
        "MCP": lambda budget: by_turns[:budget],
    }


def _with_near_duplicates(trained: Trained, pool: Seen, name: str) -> tuple[Seen, Tensor]:
    """Half of the pool, then ten barely changed copies of a tenth of those. Also give each row's original."""
    half = len(pool.labels) // 2
    originals = torch.cat([torch.arange(half), torch.arange(half // _COPIES).repeat(_COPIES)])
    inputs = take(pool.inputs, originals)
    if isinstance(inputs, Tensor):
        noise = 0.01 * torch.randn(inputs[half:].shape, generator=torch.Generator().manual_seed(0))
        inputs[half:] = (inputs[half:] + noise).clamp(0, 1)
    else:
        endings = ("!", " .", "..", " ?", "?!", "...", " -", ",", "!!", " :")
        inputs[half:] = [text + endings[i * _COPIES // len(inputs[half:])] for i, text in enumerate(inputs[half:])]
    return trained.see(Split(inputs, pool.labels[originals]), name), originals


def _selections(trained: Trained, pools: Pools, split: str) -> Iterator[Record]:
    cases = {key: (pool, torch.arange(len(pool.labels))) for key, pool in pools.items()}
    for (condition, repeat), pool in pools.items():
        if condition == "clean":
            cases["near-duplicates", repeat] = _with_near_duplicates(trained, pool, f"{split}-duplicates-{repeat}")
    for (condition, repeat), (pool, originals) in cases.items():
        size, faults = len(pool.labels), int(pool.faults.sum())
        for name, pick in _selectors(trained, pool).items():
            record: Record = {"method": name, "condition": condition, "repeat": repeat}
            for percent in PAPER_BUDGETS:
                budget = budget_count(percent / 100, size)
                picked = pick(budget)
                found = picked[pool.faults[picked]]
                record[f"trc_{percent}pct"] = len(found) / min(budget, faults) if faults else float("nan")
                if percent / 100 == VARIED_BUDGET:
                    record["pairs"] = len(
                        set(zip(pool.labels[found].tolist(), pool.predicted[found].tolist(), strict=True))
                    )
                    record["distinct_faults"] = len(originals[found].unique())
            yield record


def _reference_sources(subject: Subject, split: str) -> Iterator[Record]:
    """Run the first model's last epoch again, with one callback for each source."""
    recipe, folder, model = Recipe(**subject.config.training), subject.model_folder(0), subject.untrained_model(0)
    net, train = subject.trainable(model, subject.splits["train"], "train")
    sources = {name: name for name in ("train", "train_epoch", "validation")} | {
        "unaugmented loader": recipe.loader(train)
    }
    callbacks = {name: DuFPCallback(reference=source, report=False) for name, source in sources.items()}
    trainer = recipe.trainer(folder / "sources", list(callbacks.values()), enable_checkpointing=False)
    module = Classifier(net.train(), recipe.lr)
    validation = recipe.loader(subject.trainable(model, subject.splits["validation"], "validation")[1])
    trainer.fit(
        module, recipe.loader(train, training=True), validation, ckpt_path=checkpoint_after(folder, recipe.epochs - 1)
    )
    for condition in CONDITIONS:
        pool = subject.trainable(model, subject.pool(split, condition, 0), f"{split}-{condition}")[1]
        trainer.predict(module, recipe.loader(pool))
        for name, callback in callbacks.items():
            yield {"method": name, "condition": condition, "apfd": callback.ranking.evaluate(pool.labels)["apfd"]}


def measure(subject: Subject, split: str, repeats: int, methods: Sequence[str]) -> Iterator[Record]:
    def part(table: str, name: str, records: Iterator[Record], **labels: Any) -> list[Record]:
        path = subject.folder / "results" / split / f"{name.replace(':', '')}.pt"
        return [
            {"table": table, "subject": subject.name, **labels, **row} for row in cached(path, lambda: list(records))
        ]

    for _, group in groupby(range(repeats), subject.model_seed):
        numbers = list(group)
        span = f"{numbers[0]}-{numbers[-1]}"
        print(f"{subject.name}: repeats {span}", flush=True)
        trained = Trained(subject, numbers[0])
        pools = {key: trained.pool(split, *key) for key in product(CONDITIONS, numbers)}
        yield {
            "table": "capture",
            "subject": subject.name,
            "seconds": trained.train.seconds + pools["clean", numbers[0]].seconds,
        }
        gc.freeze()  # dnn-tip collects garbage for every few inputs.
        for name in methods:
            if subject.has_images or not (METHODS[name].images_only):
                records = _score_pools(METHODS[name], trained, pools)
                yield from part("ranking", f"{span} {name}", records, method=name, family=METHODS[name].family)
        gc.unfreeze()
        yield from part("selection", f"{span} selection", _selections(trained, pools, split))
    if subject.config.training and split == "test":
        yield from part("source", "sources", _reference_sources(subject, split))
