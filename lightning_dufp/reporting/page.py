"""The report: one HTML file with no script and no network use. All of the user's text is escaped."""

from html import escape
from importlib.resources import files
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from lightning_dufp.errors import DuFPError
from lightning_dufp.files import PathLike, atomic_path
from lightning_dufp.kinds import Kind, require_replaceable
from lightning_dufp.ranking.core import Ranking
from lightning_dufp.reporting import panels
from lightning_dufp.reporting.cards import Cards
from lightning_dufp.reporting.console import counted
from lightning_dufp.reporting.previews import Convert, Previews
from lightning_dufp.reporting.results import Results
from lightning_dufp.reporting.stored import given_or_stored

if TYPE_CHECKING:
    from lightning_dufp.review.core import Review

_SUSPECTS = 48


def write_report(
    ranking: "Ranking | Review",
    path: PathLike,
    *,
    pool: Any = None,
    reference: Any = None,
    labels: ArrayLike | None = None,
    preview: Convert | None = None,
    n: float = _SUSPECTS,
) -> None:
    """Write a self-contained HTML page of the top suspects.

    Args:
        ranking: From the callback, a ranker or a file. Given a `Review`, the page shows its labels, its estimate and
            its next suspects, with the previews that are stored in its folder.
        path: The page's file.
        pool: One input for each pool position: a data set, an array of images, or a list of texts or image paths.
        reference: The same for the data that the bank was built from, to show the nearest examples.
        labels: True labels in pool order, with -1 for unknown. A `Review` brings its own.
        preview: A function from an item of `pool` or `reference` to an image or a text.
        n: How many suspects to show. An int is a count, and a float a fraction of the pool.

    Example:
        >>> import pathlib, tempfile, torch
        >>> from lightning_dufp.rankers import DeepGini
        >>> ranking = DeepGini().rank(None, torch.tensor([[4.0, 0.0], [0.1, 0.0]]))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "report.html")
        ...     write_report(ranking, path, pool=["Superb.", "Not bad, I suppose."], n=1)
        ...     "Not bad, I suppose." in path.read_text(encoding="utf-8")
        True
    """
    require_replaceable(path, Kind.REPORT)
    if isinstance(ranking, Ranking):
        results = Results({ranking.ranker: ranking}, None if labels is None else ranking._known(labels)[0])
        write_page(results, path, *given_or_stored(ranking, pool, reference, preview), n)
        return
    from lightning_dufp.review.core import Review

    if not isinstance(review := ranking, Review):
        raise DuFPError(
            f"A report is made of a Ranking or a Review, not of a {type(review).__name__}. Open a file with "
            "`Ranking.load`, or a run's folder with `Review.open`."
        )
    if labels is not None:
        raise DuFPError("A review brings its own labels. Add these to it first, with `add`, and then leave them out.")
    previews = given_or_stored(review.ranking, pool, reference, preview, review.folder, review.dataloader_idx)
    write_page(Results({review.ranking.ranker: review.ranking}, review.labels), path, *previews, n, review)


def write_page(
    results: Results,
    path: PathLike,
    pool: Previews,
    reference: Previews,
    n: float = _SUSPECTS,
    review: "Review | None" = None,
) -> None:
    ranking, progress = results.main, None if review is None else review.progress()
    cards, top = Cards(ranking, results.labels, pool, reference), ranking.top(n).tolist()
    if review is not None and results.labelled:
        labels, upcoming = review.labels, review.next(n).tolist()
        faults = ranking.order[((labels >= 0) & (labels != ranking.prediction))[ranking.order]][: len(top)].tolist()
        part = "The faults found" if len(faults) == results.faults else f"{len(faults):,} of the faults found"
        suspects = cards.section(f"The next {counted(len(upcoming), 'suspect')}", upcoming) + cards.section(
            part, faults
        )
    else:
        suspects = cards.section(f"The top {counted(len(top), 'suspect')}", top)
    measured = results.measured() if results.labelled == len(ranking) else []  # A part's APFD would mislead.
    drift = ["The pool has drifted away from the validation data."] if ranking.drifted else []
    page = f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>Likeliest faults</title>
<style>{files(__package__).joinpath("page.css").read_text(encoding="utf-8")}</style></head>
<body><h1>Likeliest faults</h1>
<p>{len(ranking):,} inputs, ranked by {escape(ranking.ranker)}. {escape(" ".join(drift + measured))}</p>
{panels.headline(results, progress)}
{panels.charts(results, progress)}
{panels.checks(ranking)}
{suspects}
</body></html>
"""
    with atomic_path(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")
