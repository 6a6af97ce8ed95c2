"""Scalars for every Lightning logger; histograms, images and text for those that take them."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image

from lightning_dufp.metrics.functional import PAPER_BUDGETS
from lightning_dufp.reporting import figures
from lightning_dufp.reporting.previews import Previews
from lightning_dufp.reporting.results import Results

_SUSPECTS = 24


def png(image: Image.Image) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, "PNG", compress_level=1)
    return buffer.getvalue()


def _scalars(results: Results, chosen: dict[str, dict[str, float]], estimates: bool) -> dict[str, float]:
    ranking = results.main
    values: dict[str, float] = {"inputs": len(ranking)}
    if results.labelled:
        values |= {"labelled": results.labelled, "faults": results.faults}
    for number, name in enumerate(results.rankings):
        own = results.figures.get(name, {}) | chosen[name]
        values |= {f"{name.lower()}/{k}": v for k, v in own.items() if k != "apfd_ceiling"} if number else own
    if estimates and ranking.fault_probability is not None:
        values |= {"estimate/faults": ranking.expected_faults(), "estimate/drifted": float(ranking.drifted)}
        values |= {f"estimate/faults_{share}pct": ranking.expected_faults(share / 100) for share in PAPER_BUDGETS}
    return values


def _suspects(results: Results, previews: Previews) -> tuple[Image.Image | None, str]:
    ranking, images, captions, lines = results.main, [], [], []
    for position in ranking.top(_SUSPECTS).tolist():
        predicted, rival = (ranking._class_name(int(side[position])) for side in (ranking.prediction, ranking.rival))
        if isinstance(preview := previews[position], Image.Image):
            images.append(preview)
            captions.append((predicted, f"or {rival}?"))
        else:
            shown = preview or (ranking.ids[position] if ranking.ids else "")
            # TensorBoard renders Markdown, but not inside an indented block.
            lines.append("    " + " ".join(f"#{position} [{predicted}, or {rival}?] {shown}".split())[:300])
    return figures.grid(images, captions) if images else None, "\n".join(lines)


def log_pool(
    loggers: Sequence[Any],
    results: Results,
    prefix: str,
    step: int,
    chosen: dict[str, dict[str, float]],
    pool: Previews | None,
) -> None:
    """``pool`` is given for ``predict``, which alone logs suspects and estimates."""
    scalars = {f"{prefix}/{name}": value for name, value in _scalars(results, chosen, pool is not None).items()}
    for logger in loggers:
        logger.log_metrics(scalars, step=step)
    boards = [logger.experiment for logger in loggers if _is_tensorboard(logger)]
    galleries = [logger for logger in loggers if callable(getattr(type(logger), "log_image", None))]
    if not (boards or galleries) or len(results.main) == 0:
        return

    suspects, text = (None, "") if pool is None else _suspects(results, pool)
    drawn = {"ambiguity_vs_atypicality": figures.scatter(results), "suspects": suspects}
    if results.faults:
        drawn["fault_detection"] = figures.curves(results, relative=False)
    images = {f"{prefix}/{name}": image for name, image in drawn.items() if image is not None}
    for board in boards:
        for name in ("score", "ambiguity", "atypicality"):
            values = getattr(results.main, name)
            if values is not None and len(finite := values[values.isfinite()]):
                board.add_histogram(
                    f"{prefix}/{name}",
                    finite.numpy(),
                    step,
                    bins=np.histogram_bin_edges(finite.numpy(), 60)
                    if finite.max() - finite.min() > 1e-9
                    else "tensorflow",
                )
        for tag, image in images.items():
            board.add_image(tag, np.asarray(image), step, dataformats="HWC")
        if text:
            board.add_text(f"{prefix}/suspects", text, step)
        board.flush()
    for logger in galleries:
        for tag, image in images.items():
            logger.log_image(tag, [image], step=step)


def _is_tensorboard(logger: Any) -> bool:
    return any(kind.__name__ == "TensorBoardLogger" for kind in type(logger).__mro__)
