"""Opens what RUN names. A ranking's file stands for the run that it lies in, as it does for ``Review.open``."""

import re
from argparse import Namespace
from collections.abc import Sequence
from typing import TYPE_CHECKING

from lightning_dufp import files
from lightning_dufp.errors import DuFPError, warn
from lightning_dufp.ranking.table import Ints, RankingTable
from lightning_dufp.reporting.console import counted
from lightning_dufp.review.folder import RunFolder
from lightning_dufp.review.session import Session

if TYPE_CHECKING:
    from lightning_dufp.reporting.previews import Previews


def require_one_pool(arguments: Namespace) -> None:
    if arguments.dataloader_idx and files.is_file(arguments.folder):
        raise DuFPError(f"{arguments.folder} is one pool's ranking. Give its folder, or leave out --dataloader-idx.")


def open_session(arguments: Namespace, quiet: bool = False) -> Session:
    require_one_pool(arguments)
    return Session.open(arguments.folder, arguments.dataloader_idx, quiet)


def with_sheets(session: Session, sheets: list[str], force: bool) -> Ints:
    """The run's labels, with those of ``sheets`` over them. Nothing is stored."""
    from lightning_dufp.labelling.matching import in_pool_order, match_sheets

    stored, ranking = session.labels, session.ranking
    labels = in_pool_order(match_sheets(sheets, ranking, force), ranking)
    if differing := int(((labels >= 0) & (stored >= 0) & (labels != stored)).sum()):
        warn(f"The sheets and the run differ on {counted(differing, 'label')}. The sheets' are counted here.")
    labels[labels < 0] = stored[labels < 0]
    return labels


def open_previews(
    arguments: Namespace,
    ranking: RankingTable,
    pool: Sequence[object] | None,
    reference: Sequence[object] | None,
    side: int,
) -> tuple["Previews", "Previews"]:
    """Of the pool and of the reference data: those given, or else those stored in the run."""
    from lightning_dufp.reporting.stored import given_or_stored

    run = RunFolder.find(arguments.folder, arguments.dataloader_idx)
    # Any other ranking that lies in a run's folder has nothing to do with its previews.
    if not re.fullmatch(r"ranking(_\d+)?\.(csv|parquet)", files.name_of(run.ranking)):
        return given_or_stored(ranking, pool, reference, None, side=side)
    return given_or_stored(ranking, pool, reference, None, run.place, run.dataloader_idx, side)
