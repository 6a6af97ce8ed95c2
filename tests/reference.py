"""The method in plain float64 NumPy, written from its description and sharing no code with the package."""

from types import SimpleNamespace

import numpy as np


def normalise(rows):
    rows = np.asarray(rows, dtype=np.float64).reshape(len(rows), -1)
    lengths = np.sqrt((rows**2).sum(1, keepdims=True))
    return rows / np.where(lengths == 0, 1, lengths)


def dufp(bank, labels, pool, predicted, alpha=0.3, lam=0.2):
    bank, pool, labels, predicted = normalise(bank), normalise(pool), np.asarray(labels), np.asarray(predicted)
    classes = sorted(set(labels.tolist()))
    sizes = {c: int((labels == c).sum()) for c in classes}
    ambiguity, atypicality, rival = [], [], []
    for z, own in zip(pool, predicted, strict=True):
        distances = np.sqrt(((bank - z) ** 2).sum(1))
        log_f = {}
        for c in classes:
            k = int(np.clip(np.rint(sizes[c] * (alpha / np.sqrt(len(bank)))), 1, sizes[c]))
            radius = max(np.sort(distances[labels == c])[k - 1], 1e-6)
            log_f[c] = np.log(k / sizes[c]) - bank.shape[1] * np.log(radius)
        joint = {c: log_f[c] + np.log(sizes[c]) for c in classes}
        best = max((c for c in classes if c != own), key=joint.get)
        ambiguity.append(joint[best] - joint[own])
        atypicality.append(-log_f[own])
        rival.append(best)
    ambiguity, atypicality = np.array(ambiguity), np.array(atypicality)
    scaled = [(x - x.min()) / (x.max() - x.min() + 1e-12) for x in (ambiguity, atypicality)]
    score = (1 - lam) * scaled[0] + lam * scaled[1]
    return SimpleNamespace(score=score, ambiguity=ambiguity, atypicality=atypicality, rival=np.array(rival))


def apfd(faults_in_order):
    faults = np.asarray(faults_in_order, dtype=bool)
    return 1 - (np.flatnonzero(faults) + 1).sum() / (len(faults) * faults.sum()) + 1 / (2 * len(faults))


def trc(faults_in_order, budget):
    faults = np.asarray(faults_in_order, dtype=bool)
    return faults[:budget].sum() / min(budget, faults.sum())


def apfd_of(scores, faults):
    return apfd(np.asarray(faults)[np.argsort(-np.asarray(scores), kind="stable")])


def softmax(logits):
    exps = np.exp(np.asarray(logits, dtype=np.float64) - np.asarray(logits).max(1, keepdims=True))
    return exps / exps.sum(1, keepdims=True)
