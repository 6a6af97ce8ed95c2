"""Every method of the study, as a function that learns from a trained model and returns a scorer of pools."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from benchmarks.baselines import ats, certpri, coverage, fast, nss, prima, rts, scores_of_order, surprise
from benchmarks.study.features import Seen, Trained
from benchmarks.study.models import device_of, logits_of
from lightning_dufp import rankers
from lightning_dufp.rankers.dufp import ALPHA_GRID, LAM_GRID

Scorer = Callable[[Seen], Any]
SUBSAMPLE = 250


@dataclass(frozen=True)
class Method:
    family: str
    fit: Callable[[Trained], Scorer]
    subsample: int | None = None
    images_only: bool = False


def _ranker(make: Callable[[], rankers.Ranker], trained: Trained, calibrate: bool = False) -> Scorer:
    ranker = make().fit(trained.train.layers, trained.train.labels)
    if calibrate:
        ranker.calibrate(trained.validation.layers, trained.validation.logits, trained.validation.labels)
    return lambda pool: ranker.rank(pool.layers, pool.logits).score


def _coverage(name: str, trained: Trained) -> Scorer:
    score = coverage.fit_coverage(name, [x.numpy() for x in trained.channel_averages(trained.train)])
    return lambda pool: score([x.numpy() for x in trained.channel_averages(pool)])


def _surprise(name: str, trained: Trained) -> Scorer:
    score = surprise.fit_surprise(name, trained.train.features.numpy(), trained.train.predicted.numpy())
    return lambda pool: score(pool.features.numpy(), pool.predicted.numpy())


def _fast(trained: Trained) -> Scorer:
    masks = fast.fit_masks(trained.head, trained.train.features, trained.train.labels)
    return lambda pool: fast.fast(trained.head, masks, pool.features)


def _ats(trained: Trained) -> Scorer:
    return lambda pool: scores_of_order(ats.ats_order(pool.logits.double().softmax(1).numpy()))


def _nss(trained: Trained) -> Scorer:
    return lambda pool: nss.nss(pool.features, trained.capture(nss.mild_change(pool.inputs))[0])


def _rts(trained: Trained) -> Scorer:
    train, usual = trained.train, trained.validation.inputs[:500]
    least_likeness = rts.likeness(usual, train.inputs, rts.nearest(usual, train.inputs)).quantile(0.05)

    def score(pool: Seen) -> Any:
        images = rts.nearest(pool.inputs, train.inputs)
        outputs = rts.nearest(pool.logits.softmax(1), train.logits.softmax(1))
        noisy = rts.likeness(pool.inputs, train.inputs, images) < least_likeness
        group = rts.groups(pool.predicted, train.labels[images], train.labels[outputs], noisy)
        return scores_of_order(rts.rts_order(pool.logits.double().softmax(1).numpy(), group.numpy()))

    return score


def _certpri(trained: Trained) -> Scorer:
    device = device_of(trained.model)
    return lambda pool: torch.cat([certpri.certpri(trained.model, x.to(device)).cpu() for x in pool.inputs.split(64)])


def _prima(trained: Trained) -> Scorer:
    def describe(seen: Seen) -> Any:
        return prima.mutation_features(partial(logits_of, trained.model), trained.head, seen.inputs, seen.features)

    labelled = trained.validation.first(1000)
    predict = prima.fit_ranker(describe(labelled), labelled.faults.numpy())
    return lambda pool: predict(describe(pool))


def _packaged(family: str, name: str) -> Method:
    return Method(family, partial(_ranker, getattr(rankers, name)))


def _variant(**settings: Any) -> Method:
    return Method(
        "ablation", partial(_ranker, partial(rankers.DuFP, **settings), calibrate="auto" in settings.values())
    )


def _capped(trained: Trained, share: float) -> Scorer:
    cap = max(1, round(share * float(trained.train.labels.bincount().float().mean())))
    return _ranker(partial(rankers.DuFP, max_per_class=cap), trained)


METHODS: dict[str, Method] = {
    "DuFP": _packaged("ours", "DuFP"),
    **{name: Method("coverage", partial(_coverage, name)) for name in ("NAC-CTM", "NAC-CAM")},
    **{name: Method("coverage", partial(_coverage, name), SUBSAMPLE) for name in ("KMNC-CTM", "KMNC-CAM")},
    **{
        name: Method("surprise", partial(_surprise, name), SUBSAMPLE if name == "PC-DSA" else None)
        for name in ("LSA", "PC-LSA", "PC-MLSA", "PC-DSA", "PC-MDSA", "PC-MMDSA")
    },
    **{name: _packaged("uncertainty", name) for name in ("DeepGini", "MaxP", "Margin", "Entropy", "NNS")},
    "FAST": Method("uncertainty", _fast),
    "NSS": Method("mechanism", _nss, images_only=True),
    "ATS": Method("mechanism", _ats),
    "RTS": Method("mechanism", _rts, images_only=True),
    "CertPri": Method("mechanism", _certpri, SUBSAMPLE, images_only=True),
    "PRIMA": Method("mechanism", _prima, SUBSAMPLE, images_only=True),
    "DATIS_r": _packaged("mechanism", "DATIS"),
    **{f"lam={lam:g}": _variant(lam=lam) for lam in LAM_GRID},
    **{f"alpha={alpha:g}": _variant(alpha=alpha) for alpha in ALPHA_GRID},
    **{f"density={name}": _variant(density=name) for name in ("kde", "gaussian", "gmm", "vmf")},
    "alpha=auto, lam=auto": _variant(alpha="auto", lam="auto"),
    "half=True": _variant(half=True),
    "max_per_class: half the mean class": Method("ablation", partial(_capped, share=0.5)),
    "max_per_class: a tenth of it": Method("ablation", partial(_capped, share=0.1)),
}


def as_scores(values: Any) -> Tensor:
    return torch.as_tensor(values).double()
