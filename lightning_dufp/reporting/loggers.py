"""Scalars for every Lightning logger; the summary, images and histograms for those that take them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from PIL import Image

from lightning_dufp.ranking.curve import PAPER_BUDGETS
from lightning_dufp.reporting import figures, overview
from lightning_dufp.reporting.figures import png
from lightning_dufp.reporting.previews import Previews
from lightning_dufp.reporting.results import Results

_SUSPECTS = 24


class Logger(Protocol):
    """A Lightning logger of either namespace."""

    def log_metrics(self, metrics: dict[str, float], step: int | None = None) -> None: ...


@dataclass(frozen=True)
class _Cards:
    """What one stage shows besides its scalars. ``images`` is by tag, and one image may have two tags."""

    group: str
    images: dict[str, Image.Image]
    text: str
    suspects: str


def _scalars(results: Results, chosen: dict[str, dict[str, float]], estimates: bool) -> dict[str, float]:
    ranking = results.main
    values: dict[str, float] = {"inputs": len(ranking)}
    if results.labelled:
        values |= {"labelled": results.labelled, "faults": results.faults}
    for number, name in enumerate(results.rankings):
        own = results.figures.get(name, {}) | chosen[name]
        values |= {f"{name.lower()}/{k}": v for k, v in own.items() if k != "apfd_ceiling"} if number else own
    if estimates and ranking.fault_probability is not None:
        values |= {"estimate/faults": ranking.table.expected_faults(), "estimate/drifted": float(ranking.drifted)}
        values |= {f"estimate/faults_{share}pct": ranking.table.expected_faults(share / 100) for share in PAPER_BUDGETS}
    return values


def _suspects(results: Results, previews: Previews) -> tuple[Image.Image | None, str]:
    ranking, images, captions, lines = results.main, [], [], []
    for position in ranking.top(_SUSPECTS).tolist():
        predicted, rival = (
            ranking.table.class_name(int(side[position])) for side in (ranking.prediction, ranking.rival)
        )
        if isinstance(preview := previews[position], Image.Image):
            images.append(preview)
            captions.append((predicted, f"or {rival}?"))
        else:
            shown = preview or (ranking.ids[position] if ranking.ids else "")
            # TensorBoard renders Markdown, but not inside an indented block.
            lines.append("    " + " ".join(f"#{position} [{predicted}, or {rival}?] {shown}".split())[:300])
    return figures.grid(images, captions) if images else None, "\n".join(lines)


def _cards(results: Results, prefix: str, pool: Previews | None) -> _Cards:
    # TensorBoard sorts groups by name, capitals first, and unfolds two. So these lead, and `dufp` stays folded.
    callback, stage = prefix.split("/", 1)
    group = f"{callback.replace('dufp', 'DuFP')} summary ({stage})"
    grid, suspects = (None, "") if pool is None else _suspects(results, pool)
    curves = figures.curves(results, relative=False) if results.faults else None
    drawn = {
        f"{group}/1 overview": overview.picture(results, pool is not None),
        f"{group}/2 faults found": curves,
        f"{group}/3 top suspects": grid,
        f"{prefix}/ambiguity_vs_atypicality": figures.scatter(results),
        f"{prefix}/fault_detection": curves,
        f"{prefix}/suspects": grid,
    }
    images = {tag: image for tag, image in drawn.items() if image is not None}
    return _Cards(group, images, overview.markdown(results, suspects, pool is not None), suspects)


def log_pool(
    loggers: Sequence[Logger],
    results: Results,
    prefix: str,
    step: int,
    chosen: dict[str, dict[str, float]],
    pool: Previews | None,
) -> None:
    """``prefix`` is like ``dufp/val``. ``pool`` is given for ``predict``, which alone logs suspects and estimates."""
    scalars = {f"{prefix}/{name}": value for name, value in _scalars(results, chosen, pool is not None).items()}
    for logger in loggers:
        logger.log_metrics(scalars, step=step)
    cards = None
    for logger in loggers if len(results.main) else ():
        # By name, so that this module imports no logger, and serves both of Lightning's namespaces.
        kinds = {kind.__name__ for kind in type(logger).__mro__}
        if "TensorBoardLogger" in kinds:
            _to_tensorboard(logger, cards := cards or _cards(results, prefix, pool), results, prefix, step)
        elif "MLFlowLogger" in kinds:
            _to_mlflow(logger, cards := cards or _cards(results, prefix, pool), prefix)
        elif callable(getattr(type(logger), "log_image", None)):
            _to_gallery(logger, cards := cards or _cards(results, prefix, pool), step)


def _to_tensorboard(logger: Any, cards: _Cards, results: Results, prefix: str, step: int) -> None:
    from tensorboard.compat.proto.summary_pb2 import Summary

    board = logger.experiment
    board.add_text(f"{cards.group}/overview", cards.text, step)
    if results.figures:
        board.add_scalar(f"{cards.group}/APFD", next(iter(results.figures.values()))["apfd"], step)
    if cards.suspects:
        board.add_text(f"{prefix}/suspects", cards.suspects, step)
    for name in ("score", "ambiguity", "atypicality"):
        values = getattr(results.main, name)
        if values is not None and len(finite := values[values.isfinite()].numpy()):
            bins = np.histogram_bin_edges(finite, 60) if np.ptp(finite) > 1e-9 else "tensorflow"
            board.add_histogram(f"{prefix}/{name}", finite, step, bins=bins)
    # `add_image` would compress hard, and once for each tag, which takes longer than all the rest.
    pictures = Summary()
    for tag, image in cards.images.items():
        picture = pictures.value.add(tag=tag).image
        picture.width, picture.height = image.size
        picture.colorspace, picture.encoded_image_string = 1 if image.mode == "L" else 3, png(image)
    board.file_writer.add_summary(pictures, step)
    board.flush()


def _to_mlflow(logger: Any, cards: _Cards, prefix: str) -> None:
    """MLflow keeps these as the run's artifacts, where each ``predict`` replaces those of the last."""
    client, run = logger.experiment, logger.run_id
    client.log_text(run, cards.text, f"{prefix}/overview.md")
    for tag, image in cards.images.items():
        if tag.startswith(f"{prefix}/"):
            client.log_image(run, image, f"{tag}.png")


def _to_gallery(logger: Any, cards: _Cards, step: int) -> None:
    """Weights & Biases, and any logger with its methods."""
    for tag, image in cards.images.items():
        logger.log_image(tag, [image], step=step)
    if callable(getattr(type(logger), "log_text", None)) and cards.suspects:
        lines = [[line.strip()] for line in cards.suspects.splitlines()]
        logger.log_text(
            f"{cards.group}/3 top suspects", columns=["position [predicted, or rival?] input"], data=lines, step=step
        )
