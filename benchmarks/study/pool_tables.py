"""The wide study's records as one Markdown page."""

from collections.abc import Callable

import pandas as pd

from benchmarks.study.markdown import markdown
from benchmarks.study.pools import KINDS

_PEERS = ["DeepGini", "DuFP"]
_MAIN = [*_PEERS, "FusedDuFP"]
_MARGIN = 1.0  # In APFD x 100.


def _by_kind(records: pd.DataFrame, cell: Callable[[pd.DataFrame], str], kind: str = "kind") -> pd.DataFrame:
    """A row for each ranker, and a column for each kind of pool."""
    kinds = [name for name in KINDS if name in set(records[kind])]
    rows = {
        ranker: {name.capitalize(): cell(own[own[kind] == name]) for name in kinds}
        for ranker, own in records.groupby("ranker", sort=False)
    }
    return pd.DataFrame(rows).T


def _with_gaps(records: pd.DataFrame) -> pd.DataFrame:
    peers = records.pivot_table("apfd", ["subject", "pool"], "ranker")[_PEERS]
    joined = records.join(peers, on=["subject", "pool"])
    return joined.assign(gain=joined.apfd - joined.DeepGini, lead=joined.apfd - joined[_PEERS].max(axis=1))


def _apfd(records: pd.DataFrame) -> list[str]:
    one, others = records[records.ranker == "DeepGini"], records[records.ranker != "DeepGini"]
    means = _by_kind(records[records.ranker.isin(_MAIN)], lambda pools: f"{pools.apfd.mean():.1f}")
    means.loc["*Ceiling*"] = _by_kind(one, lambda pools: f"{pools.ceiling.mean():.1f}").iloc[0]
    sizes = _by_kind(one, lambda pools: f"{len(pools)} of {pools.subject.nunique()}")
    means.loc["*Pools, of subjects*"] = sizes.iloc[0]
    gains = _by_kind(
        others, lambda pools: f"{pools.gain.mean():+.1f} ({pools.gain.min():+.1f} to {pools.gain.max():+.1f})"
    )
    leads = _by_kind(
        others[others.ranker != "DuFP"], lambda pools: f"{pools.lead.min():+.1f} ({(pools.lead < -_MARGIN).sum()})"
    )
    return [
        "## APFD by kind of pool",
        "The mean [APFD](../concepts.md#apfd) x 100, twins included. A pool with no fault is left out.",
        markdown(means),
        "The mean gain over DeepGini, with the worst and the best pool in brackets.",
        markdown(gains),
        "The worst pool against the better of DeepGini and DuFP on that pool. In brackets is the number of pools that "
        f"are more than {_MARGIN:g} point below it.",
        markdown(leads),
    ]


def _drift(records: pd.DataFrame) -> list[str]:
    def flagged(pools: pd.DataFrame) -> str:
        return f"{pools.drifted.sum()} of {len(pools)}" if len(pools) else ""

    unequal = records[records.kind == KINDS[3]]
    parts = [records, unequal.assign(ranker=unequal.ranker + ", unequal classes only")]
    return [
        "## The drift flag",
        "The pools on which `drifted` is set, twins included. On a clean pool that is a false alarm, and on any other "
        "it is a hit. Here and in the next table, a pool with unequal classes counts under its shift.",
        markdown(_by_kind(pd.concat(parts), flagged, "shift")),
    ]


def _estimates(records: pd.DataFrame) -> list[str]:
    def error(pools: pd.DataFrame) -> str:
        errors = 100 * (pools.expected - pools.faults).abs() / pools.faults
        return f"{errors.median():.0f} (up to {errors.max():.0f}; {len(pools)} pools)" if len(pools) else ""

    return [
        "## Expected faults",
        "The median error of `expected_faults()`, in % of the true count. A subject with fewer than 10 validation "
        "faults gets no estimate.",
        markdown(_by_kind(records[records.expected.notna() & (records.faults > 0)], error, "shift")),
    ]


def _subjects(subjects: pd.DataFrame) -> list[str]:
    return [
        "## Subjects and times",
        "The times are CPU time for `fit` and for `rank` on the clean pool, given the features; the best of three.",
        markdown(subjects.set_index("Subject")),
    ]


def _every_pool(records: pd.DataFrame) -> list[str]:
    pools = records.set_index(records.subject + ": " + records.pool)
    fused = pools[pools.ranker == "FusedDuFP"]
    table = fused[["inputs", "faults"]].rename(columns=str.capitalize)
    table = table.assign(**{name: pools[pools.ranker == name].apfd for name in _MAIN})
    table["Drifted, by FusedDuFP"] = fused.drifted.map({True: "yes", False: ""})
    return ["## Every pool", "APFD x 100.", markdown(table)]


def page(records: pd.DataFrame, subjects: pd.DataFrame, heading: str) -> str:
    main = records[records.ranker.isin(_MAIN)]
    sections = ["# Results by kind of pool", heading, *_apfd(_with_gaps(records.dropna(subset="apfd")))]
    return "\n\n".join([*sections, *_drift(main), *_estimates(main), *_subjects(subjects), *_every_pool(main)]) + "\n"
