"""Corrupted and adversarial texts."""

import random
import string
from collections import Counter, defaultdict
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from benchmarks.study.models import TextModel, logits_of

_PREFIX = 3
_CANDIDATES = 6


def vocabulary(texts: Sequence[str]) -> list[str]:
    """The words of ``texts`` that are long enough to complete and are not one-offs."""
    counts = Counter(word for text in texts for word in text.lower().split() if word.isalpha())
    return sorted(word for word, count in counts.items() if count > 1 and len(word) >= _PREFIX)


def corrupt_texts(texts: Sequence[str], words: Sequence[str], seed: int, share: float = 0.3) -> list[str]:
    """Give ``share`` of the words a one-letter typo, or a wrong completion of their first three letters."""
    rng = random.Random(seed)
    completions = defaultdict(list)
    for word in words:
        completions[word[:_PREFIX]].append(word)

    def corrupt(word: str) -> str:
        others = [other for other in completions[word[:_PREFIX].lower()] if other != word.lower()]
        if others and rng.random() < 0.5:
            return rng.choice(others)
        at = rng.randrange(len(word))
        return word[:at] + rng.choice(string.ascii_lowercase.replace(word[at].lower(), "")) + word[at + 1 :]

    return [" ".join(corrupt(word) if rng.random() < share else word for word in text.split()) for text in texts]


def _substitutes(model: TextModel, words: Sequence[str]) -> dict[str, list[str]]:
    table = model.encoder.get_input_embeddings().weight.detach().cpu()
    pieces = model.tokenizer(list(words), add_special_tokens=False)["input_ids"]
    vectors = F.normalize(torch.stack([table[ids].mean(0) for ids in pieces]))
    count = min(_CANDIDATES + 1, len(words))
    nearest = torch.cat([(part @ vectors.T).topk(count).indices for part in vectors.split(1024)]).tolist()
    return {word: [words[j] for j in row if words[j] != word] for word, row in zip(words, nearest, strict=True)}


def attack_texts(
    model: TextModel, texts: Sequence[str], labels: Tensor, words: Sequence[str], max_changes: int = 2
) -> list[str]:
    """Greedy word substitution: swap the words that matter most for near words, until the prediction is wrong."""
    substitutes = _substitutes(model, words)
    tokens = [text.split() for text in texts]

    def key(word: str) -> str:
        return word.lower().strip(string.punctuation)

    def try_edits(edits: list[tuple[int, int, str]]) -> list[tuple[float, bool]]:
        """For each (text, position, new word): the true class's probability, and whether it still wins."""
        if not edits:
            return []
        edited = [" ".join([*tokens[i][:at], word, *tokens[i][at + 1 :]]) for i, at, word in edits]
        probabilities, truth = logits_of(model, edited).softmax(1), labels[[i for i, _, _ in edits]]
        kept = (probabilities.argmax(1) == truth).tolist()
        return list(zip(probabilities[torch.arange(len(edits)), truth].tolist(), kept, strict=True))

    active = (logits_of(model, list(texts)).argmax(1) == labels).nonzero().flatten().tolist()
    deletions = [(i, at, "") for i in active for at, word in enumerate(tokens[i]) if key(word) in substitutes]
    by_importance = defaultdict(list)
    for _, (i, at, _) in sorted(zip(try_edits(deletions), deletions, strict=True)):
        by_importance[i].append(at)

    for change in range(max_changes):
        targets = [(i, by_importance[i][change]) for i in active if change < len(by_importance[i])]
        edits = [(i, at, word) for i, at in targets for word in substitutes[key(tokens[i][at])]]
        best: dict[int, tuple[int, str, bool]] = {}
        for (_, kept), (i, at, word) in sorted(zip(try_edits(edits), edits, strict=True)):
            best.setdefault(i, (at, word, kept))
        for i, (at, word, _) in best.items():
            tokens[i][at] = word
        active = [i for i, (_, _, kept) in best.items() if kept]
    return [" ".join(words_of_text) for words_of_text in tokens]
