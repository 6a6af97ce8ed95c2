"""The study's figures."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from benchmarks.study.config import CONDITIONS
from benchmarks.study.tables import by_pool
from lightning_dufp.metrics.functional import PAPER_BUDGETS

_TRCS = [f"trc_{percent}pct" for percent in PAPER_BUDGETS]
_STYLES = {"DuFP": {"color": "crimson", "lw": 2.2}}


def trc_curves(ranking: pd.DataFrame, selection: pd.DataFrame, path: Path) -> None:
    """As in the paper, three families are drawn as their means. Subsampled methods are left out."""
    whole = ranking[(ranking.family != "ablation") & ~ranking.subsampled]
    whole = whole.assign(method=whole.method.where(whole.family.isin(["ours", "mechanism"]), whole.family + " (mean)"))
    records = pd.concat([whole, selection[selection.method.isin(["DATIS", "MCP"])]])
    subjects, names = list(records.subject.unique()), list(records.method.unique())
    figure = Figure((12, 3.1 * len(subjects) + 0.6), layout="constrained")
    axes, lines = figure.subplots(len(subjects), len(CONDITIONS), squeeze=False, sharex=True, sharey=True), {}
    for subject, row in zip(subjects, axes, strict=True):
        for condition, ax in zip(CONDITIONS, row, strict=True):
            pool = records[(records.subject == subject) & (records.condition == condition)]
            for name, curve in pool.groupby("method", sort=False)[_TRCS].mean().iterrows():
                style = _STYLES.get(name, {"color": f"C{names.index(name)}", "lw": 1.1})
                (lines[name],) = ax.plot(PAPER_BUDGETS, curve, **style)
            ax.set_title(f"{subject}, {condition}")
    figure.supxlabel("budget, % of the pool")
    figure.supylabel("TRC")
    figure.legend(lines.values(), lines, loc="outside right center")
    figure.savefig(path, dpi=80)


def ablations(ranking: pd.DataFrame, path: Path) -> None:
    table = by_pool(ranking[(ranking.family == "ablation") | (ranking.method == "DuFP")], "apfd")
    subjects = list(ranking.subject.unique())
    figure = Figure((12, 4), layout="constrained")
    for name, ax in zip(("lam", "alpha"), figure.subplots(1, 2), strict=True):
        swept = table[table.index.str.fullmatch(rf"{name}=[\d.]+")] - table.loc["DuFP"]
        values = [float(label.split("=")[1]) for label in swept.index]
        for (subject, condition), gaps in swept.items():
            dashes = ("-", "--", ":")[CONDITIONS.index(condition)]
            ax.plot(values, gaps, dashes, color=f"C{subjects.index(subject)}", label=f"{subject}, {condition}")
        ax.set(xlabel=name, ylabel="APFD x 100, less the default's")
        ax.grid(alpha=0.3)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=80)
