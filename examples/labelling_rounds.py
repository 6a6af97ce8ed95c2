"""Find a model's faults in rounds, estimate its accuracy, and retrain it on what was labelled.

The pool is Fashion-MNIST with a third of its images darkened. The data set's own labels stand in for yours. The network
is small, so that this takes a minute or two.
"""

import argparse
import logging
import tempfile
from pathlib import Path

import pytorch_lightning as pl
from fashion_resnet import DATA_HELP, Classifier, read_fashion
from torch import Tensor, nn
from torch.utils.data import ConcatDataset, DataLoader, Dataset, TensorDataset

from lightning_dufp import DuFPCallback, Review

ROUNDS = 3


def train_and_review(labelled: Dataset, pool: Dataset, folder: str, epochs: int) -> Review:
    pl.seed_everything(0, verbose=False)
    net = nn.Sequential(
        *(nn.Conv2d(1, 16, 4, 2, 1), nn.BatchNorm2d(16), nn.ReLU()),
        *(nn.Conv2d(16, 32, 4, 2, 1), nn.BatchNorm2d(32), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(32 * 7 * 7, 64), nn.ReLU(), nn.Linear(64, 10)),
    )
    model = Classifier(net)
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    callback = DuFPCallback(dirpath=folder)
    trainer = pl.Trainer(callbacks=[callback], max_epochs=epochs, devices=1, limit_val_batches=0, **quiet)
    trainer.fit(model, DataLoader(labelled, 64, shuffle=True, drop_last=True))
    trainer.predict(model, DataLoader(pool, 512), return_predictions=False)
    return Review.open(folder)


def accuracy(review: Review, truth: Tensor) -> str:
    """The estimate, beside the true figure that only an example can know."""
    estimate = review.progress().estimate
    actual = (review.ranking.prediction == truth).float().mean()
    return f"{estimate.accuracy:.1%} ({estimate.accuracy_low:.1%} to {estimate.accuracy_high:.1%}); truly {actual:.1%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help=DATA_HELP)
    parser.add_argument("--out", type=Path, default=Path("runs/rounds"))
    parser.add_argument("--budget", type=int, default=1000, help="labels to train on; a round adds a fifth as many")
    parser.add_argument("--epochs", type=int, default=10)
    args = parser.parse_args()
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    args.out.mkdir(parents=True, exist_ok=True)
    folder = tempfile.mkdtemp(prefix="run-", dir=args.out)  # An earlier run's folder would still have its labels.

    images, labels = read_fashion(args.data, "train")
    train = TensorDataset(images[: args.budget], labels[: args.budget])
    unseen, truth = images[args.budget :][:10_000], labels[args.budget :][:10_000]
    unseen[::3] = 0.4 * unseen[::3]
    pool, size = TensorDataset(unseen), args.budget // 5

    review = train_and_review(train, pool, folder, args.epochs)
    wrong = review.ranking.prediction != truth
    lines = ["labels  faults found  by the fixed ranking  at random"]
    for _ in range(ROUNDS):
        picks = review.next(size)
        review.add(picks, truth[picks])
        spent, found = (progress := review.progress()).labelled, progress.faults
        fixed, by_chance = int(wrong[review.ranking.top(spent)].sum()), spent * float(wrong.float().mean())
        lines.append(f"{spent:>6}  {found:>12}  {fixed:>20}  {by_chance:>9.0f}")
    draw = review.sample(size, seed=0)
    review.add(draw, truth[draw])
    lines.append(f"Accuracy: {accuracy(review, truth)}")

    # The draw stays out of training, so it can judge the new model too. The pool is the same, so its labels stay.
    more = ConcatDataset([train, review.dataset(pool, draws=False)])
    review = train_and_review(more, pool, folder, args.epochs)
    lines.append(f"After retraining, with no new label: {accuracy(review, truth)}")
    print("\n".join([*lines, f"The labels are in {review.store_path}"]))


if __name__ == "__main__":
    main()
