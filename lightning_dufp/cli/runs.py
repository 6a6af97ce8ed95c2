"""Opens what RUN names: a run's folder with its labels, or a ranking's file alone."""

import re
from argparse import Namespace
from collections.abc import Sequence
from typing import TYPE_CHECKING

from lightning_dufp import files
from lightning_dufp.errors import DuFPError, warn
from lightning_dufp.ranking.file import read_ranking
from lightning_dufp.ranking.table import RankingTable
from lightning_dufp.review.folder import RunFolder
from lightning_dufp.review.session import Session
from lightning_dufp.review.store import FILE_NAME

if TYPE_CHECKING:
    from lightning_dufp.reporting.previews import Previews


def is_run(arguments: Namespace) -> bool:
    """A missing file with a ranking's name is reported as a missing ranking, and anything else as a missing run."""
    path = arguments.folder
    if files.is_dir(path) or not (files.is_file(path) or files.suffix_of(path) in (".csv", ".parquet")):
        return True
    if arguments.dataloader_idx:
        raise DuFPError(f"{path} is one pool's ranking. Give its folder, or leave out --dataloader-idx.")
    return False


def open_session(arguments: Namespace) -> Session:
    if not is_run(arguments) and files.suffix_of(arguments.folder) not in (".csv", ".parquet"):
        read_ranking(arguments.folder)  # This names the file for what it is.
    return Session.open(arguments.folder, arguments.dataloader_idx)


def open_ranking(arguments: Namespace) -> RankingTable:
    ranking, folder = read_ranking(arguments.folder), files.parent(arguments.folder)
    if not files.is_remote(folder) and files.is_file(files.join(folder, FILE_NAME)):
        warn(f"The labels in {files.join(folder, FILE_NAME)} are not used. To use them, give the folder {folder}.")
    return ranking


def open_either(arguments: Namespace, prefer_run: bool = False) -> tuple[RankingTable, Session | None]:
    """With ``prefer_run``, a ranking's file stands for the run that it lies in."""
    if is_run(arguments) or prefer_run:
        session = open_session(arguments)
        return session.ranking, session
    return open_ranking(arguments), None


def open_previews(
    arguments: Namespace,
    ranking: RankingTable,
    pool: Sequence[object] | None,
    reference: Sequence[object] | None,
    side: int,
) -> tuple["Previews", "Previews"]:
    """Of the pool and of the reference data: those given, or else those stored in the run."""
    from lightning_dufp.reporting.stored import given_or_stored

    # Any other ranking that lies in a run's folder has nothing to do with its previews.
    if not is_run(arguments) and not re.fullmatch(r"ranking(_\d+)?\.(csv|parquet)", files.name_of(arguments.folder)):
        return given_or_stored(ranking, pool, reference, None, side=side)
    run = RunFolder.find(arguments.folder, arguments.dataloader_idx)
    return given_or_stored(ranking, pool, reference, None, run.place, run.dataloader_idx, side)
