"""Writes, logs and prints a stage's results, on process 0. No failure here costs the user a ranking."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from lightning_dufp.capture.isolation import untouched
from lightning_dufp.errors import warn
from lightning_dufp.files import atomic_path
from lightning_dufp.reporting.loggers import log_pool
from lightning_dufp.reporting.page import write_page
from lightning_dufp.reporting.previews import Previews
from lightning_dufp.reporting.results import Results
from lightning_dufp.trainer.keeper import Keeper
from lightning_dufp.trainer.scoring import Outcome


@contextmanager
def _best_effort(what: str, cure: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        warn(f"DuFP could not {what}: {error}. {cure}")


def publish(trainer: Any, keeper: Keeper, outcomes: list[Outcome], prefix: str, step: int, folder: Path | None) -> None:
    """Only ``predict`` has a ``folder``. The first dataloader's files and tags have no suffix."""
    settings, predicting = keeper.settings, prefix.endswith("/predict")
    # Data sets draw random numbers as they are read, and so may loggers.
    with untouched(trainer.lightning_module, keeper.reference_data, *(outcome.dataset for outcome in outcomes)):
        for number, outcome in enumerate(outcomes):
            suffix = f"_{number}" if number else ""
            results = Results(outcome.rankings, outcome.labels)
            pool = Previews(outcome.dataset if settings.report else None, settings.preview)
            written = None
            if folder is not None:
                with _best_effort("write the ranking", "It is still in `callback.ranking`; save it elsewhere."):
                    _write_tables(outcome, folder, suffix)
                    written = folder / f"ranking{suffix}.csv"
                if settings.report:
                    with _best_effort("write the report", "Check `dirpath=` and `preview=`."):
                        reference = Previews(keeper.reference_data, settings.preview)
                        write_page(results, folder / f"report{suffix}.html", pool, reference)
            with _best_effort("log its figures", "The ranking is not affected."):
                chosen = {name: ranker._chosen() for name, ranker in settings.rankers.items()}
                log_pool(trainer.loggers, results, prefix + suffix, step, chosen, pool if predicting else None)
            if predicting:
                print(results.summary(written))


def _write_tables(outcome: Outcome, folder: Path, suffix: str) -> None:
    outcome.main.save(folder / f"ranking{suffix}.csv")
    path = folder / f"features{suffix}.npy"
    if outcome.main.features is not None:
        with atomic_path(path) as scratch, scratch.open("wb") as file:
            np.save(file, outcome.main.features.numpy())
    elif path.exists():
        warn(f"{path} is older than the ranking beside it, and may be another pool's. Set `keep_features=True`.")
