"""The study's records as one Markdown page."""

from collections import Counter

import pandas as pd

from benchmarks.study.markdown import markdown
from benchmarks.study.paper import FASHION_APFD
from benchmarks.study.statistics import verdict

_POOL = ["subject", "condition"]
_SEARCHERS = ["DuFP", "NNS", "DATIS_r"]
_SHORT = {"clean": "clean", "corrupted": "corr.", "adversarial": "adv.", "near-duplicates": "dup."}


def _markdown(frame: pd.DataFrame, digits: int = 1) -> str:
    columns = [tuple(_SHORT.get(part, part) for part in name) if isinstance(name, tuple) else name for name in frame]
    return markdown(frame.set_axis(columns, axis=1), digits)


def by_pool(records: pd.DataFrame, value: str, scale: float = 100) -> pd.DataFrame:
    """Means over the repeats, with a row for each method and a column for each pool."""
    table = scale * records.pivot_table(value, "method", _POOL, sort=False, dropna=False)
    return table[list(dict.fromkeys(records[_POOL].itertuples(index=False, name=None)))]


def _with_mean(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(mean=table.mean(axis=1, skipna=False))


def _beside_dufp(ranking: pd.DataFrame) -> pd.DataFrame:
    """Add DuFP's APFD on the inputs that each method saw."""
    dufp = ranking[ranking.method == "DuFP"].set_index([*_POOL, "repeat"]).apfd.rename("dufp")
    joined = ranking.join(dufp, on=[*_POOL, "repeat"])
    return joined.assign(dufp=joined.dufp.where(~joined.subsampled, joined.dufp_on_subsample))


def _effectiveness(ranking: pd.DataFrame) -> list[str]:
    main = _beside_dufp(ranking[ranking.family != "ablation"])
    whole, part = main[~main.subsampled], main[main.subsampled]
    table = by_pool(whole, "apfd")
    table.loc["*Ceiling*"] = by_pool(whole, "apfd_ceiling").loc["DuFP"]
    sections = ["## APFD", "APFD x 100. A blank is a method that needs images.", _markdown(_with_mean(table))]
    if len(part):
        paired = by_pool(part, "apfd").map("{:.1f}".format) + by_pool(part, "dufp").map(" ({:.1f})".format)
        note = f"On the first {part.inputs.max():.0f} inputs of each pool, with DuFP on the same inputs in brackets."
        sections += [note, _markdown(paired.replace("nan (nan)", ""))]

    gaps = by_pool(main.assign(gap=main.apfd - main.dufp), "gap")
    outcomes = {
        name: Counter(verdict(pool.dufp.to_numpy(), pool.apfd.to_numpy()) for _, pool in rows.groupby(_POOL))
        for name, rows in main.groupby("method")
    }
    standing = pd.DataFrame(
        {
            "mean rank": gaps.rank(ascending=False).mean(axis=1),
            "APFD less DuFP's": gaps.mean(axis=1),
            "DuFP wins / ties / losses": {name: f"{n['W']} / {n['T']} / {n['L']}" for name, n in outcomes.items()},
        }
    )
    note = "Ranks go by the gap to DuFP on the same inputs."
    sections += ["### Standing", note, _markdown(standing.sort_values("mean rank"))]
    if "fashion" in set(main.subject):
        here = by_pool(main, "apfd")[["fashion"]].rename(columns={"fashion": "here"})
        paper = pd.DataFrame(FASHION_APFD, [("paper", condition) for _, condition in here.columns]).T
        here.columns = list(here.columns)
        paper.columns = list(paper.columns)
        sections += ["### Fashion-MNIST beside the paper", "The paper has its own model and pools."]
        sections.append(_markdown(here.join(paper, how="inner")))
    return sections


def _time(ranking: pd.DataFrame, capture: pd.DataFrame) -> list[str]:
    main = ranking[(ranking.family != "ablation") & ~ranking.method.isin(_SEARCHERS)]
    named = main.assign(method=main.method + main.subsampled.map({True: " (subsample)", False: ""}))
    table = named.pivot_table("seconds", "method", "subject", "median", sort=False)
    table.loc["*Capturing the features*"] = capture.groupby("subject").seconds.median()
    note = (
        "Median seconds to fit and to rank one pool, given the features of the training set and the pool. The methods "
        "that use this package's search are timed [on the wide study's subjects](pools.md#subjects-and-times)."
    )
    return ["## Time", note, _markdown(table, digits=3)]


def _ablations(ranking: pd.DataFrame) -> list[str]:
    swept = ranking.method.str.fullmatch(r"(lam|alpha)=[\d.]+")
    table = by_pool(ranking[(ranking.method == "DuFP") | ((ranking.family == "ablation") & ~swept)], "apfd")
    return ["## Ablations", "![APFD against lambda and alpha](ablations.png)", _markdown(_with_mean(table), digits=2)]


def _varied(selection: pd.DataFrame) -> list[str]:
    duplicated = selection[selection.condition == "near-duplicates"]
    return [
        "## Varied picks",
        "At a budget of 5 %. In a *dup.* pool, half of the inputs are barely changed copies of a few others.",
        *("TRC x 100.", _markdown(_with_mean(by_pool(selection, "trc_5pct")))),
        *("Distinct (true, predicted) pairs found.", _markdown(_with_mean(by_pool(selection, "pairs", 1)))),
        *("Faults found, counting copies of one input once.", _markdown(by_pool(duplicated, "distinct_faults", 1))),
    ]


def page(tables: dict[str, pd.DataFrame], heading: str) -> str:
    ranking = tables["ranking"]
    sections = ["# Results of the paper's study", heading, *_effectiveness(ranking)]
    sections += [
        "## TRC",
        "![TRC against the budget](trc.png)",
        *_time(ranking, tables["capture"]),
        *_ablations(ranking),
    ]
    if "source" in tables:
        note = "APFD x 100 on the first repeat's pools, with its last epoch run again under the callbacks."
        sections += ["## Reference sources", note, _markdown(_with_mean(by_pool(tables["source"], "apfd")))]
    return "\n\n".join([*sections, *_varied(tables["selection"])]) + "\n"
