"""Writes, logs and prints a stage's results, on process 0. No failure here costs the user a ranking."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from pytorch_lightning import Trainer

from lightning_dufp import files
from lightning_dufp.capture.randomness import seeded
from lightning_dufp.capture.throwaway import Copier
from lightning_dufp.errors import warn
from lightning_dufp.files import Place
from lightning_dufp.rankers import driver
from lightning_dufp.ranking.core import Ranking
from lightning_dufp.ranking.sketch_file import write_sketch
from lightning_dufp.reporting.console import show
from lightning_dufp.reporting.loggers import log_pool
from lightning_dufp.reporting.page import write_page
from lightning_dufp.reporting.previews import Previews
from lightning_dufp.reporting.results import Results
from lightning_dufp.reporting.stored import save_previews
from lightning_dufp.trainer.folders import Folders
from lightning_dufp.trainer.messages import only_warning
from lightning_dufp.trainer.pool.outcome import Outcome
from lightning_dufp.trainer.settings import Settings

_PREVIEWS_SHARE = 0.01  # Of the run's time.


@dataclass
class Predicted:
    """What only ``predict`` has. ``seconds`` tells how long DuFP has taken so far."""

    folders: Folders | None
    reference_data: object
    started: float
    seconds: Callable[[], float]


def publish(
    trainer: Trainer, settings: Settings, outcomes: Sequence[Outcome], prefix: str, step: int, run: Predicted | None
) -> None:
    """The first dataloader's files and tags have no suffix."""
    chosen = {name: driver.chosen_settings(ranker) for name, ranker in settings.rankers.items()}
    with seeded():  # Data sets draw random numbers as they are read, and so may loggers.
        for number, outcome in enumerate(outcomes):
            suffix, results = f"_{number}" if number else "", Results(outcome.rankings, outcome.labels)
            pool = None if run is None else _previews(settings, outcome.dataset)
            written = [] if run is None or pool is None else _write(settings, results, suffix, pool, run)
            with only_warning("log its figures", "The ranking is not affected."):
                log_pool(trainer.loggers, results, prefix + suffix, step, chosen, pool)
            if run is not None:
                with only_warning("print its summary", "The ranking is not affected."):
                    folder = run.folders.own if run.folders and written else None
                    show(results.summary(folder, run.seconds(), written))


def _previews(settings: Settings, dataset: object) -> Previews:
    return Previews(Copier()(dataset) if settings.report else None, settings.preview)


def _write(settings: Settings, results: Results, suffix: str, pool: Previews, run: Predicted) -> list[str]:
    """Return the names of the ranking and the report, as far as they were written."""
    if (folders := run.folders) is None:
        return []
    ranking, written = results.main, []

    def write(name: str, ending: str, writer: Callable[[Place], None], cure: str) -> None:
        with only_warning(f"write the {name}", cure):
            writer(path := files.join(folders.own, f"{name}{suffix}.{ending}"))
            written.append(files.name_of(path))
            if folders.latest is not None and files.exists(path):
                folders.show_as_latest(path)

    write("ranking", "csv", ranking.save, "It is still in `callback.ranking`; save it elsewhere.")
    if not written:
        return []
    write("features", "npy", partial(_write_features, ranking), "They are still in `callback.ranking.features`.")
    write("sketch", "safetensors", partial(write_sketch, ranking), "`Review` will learn from the scores alone.")
    if settings.report:
        reference, cure = _previews(settings, run.reference_data), "Check `dirpath=` and `preview=`."
        write("report", "html", lambda path: write_page(results, path, pool, reference), cure)
        seconds = _PREVIEWS_SHARE * (time.perf_counter() - run.started)
        write("previews", "safetensors", lambda path: save_previews(ranking, path, pool, reference, seconds), cure)
    return [name for name in written if name.startswith(("ranking", "report"))]


def _write_features(ranking: Ranking, path: Place) -> None:
    if ranking.features is not None:
        with files.atomic_path(path) as scratch, scratch.open("wb") as file:
            np.save(file, ranking.features.numpy())
    elif files.exists(path):
        warn(f"{path} is older than the ranking beside it, and may be another pool's. Set `keep_features=True`.")
