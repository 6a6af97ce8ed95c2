"""``lightning-dufp info``: what a file or a run's folder holds."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from lightning_dufp import files
from lightning_dufp.cli.arguments import add_json
from lightning_dufp.cli.output import print_json
from lightning_dufp.errors import DuFPError
from lightning_dufp.kinds import Kind, kind_of

if TYPE_CHECKING:
    from lightning_dufp.ranking.table import RankingTable

Facts = dict[str, object]

_PARTS_OF_A_RUN = (Kind.SKETCH, Kind.PREVIEWS, Kind.LABEL_STORE, Kind.REPORT)
_NAMES_SHOWN = 10


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("path", metavar="PATH", help="a run's folder, or a file of one, a sheet or an export")
    add_json(parser)


def run(arguments: Namespace) -> None:
    facts = _describe(arguments.path)
    if arguments.json:
        print_json(facts)
        return
    for name, value in facts.items():
        if value not in (None, [], {}):  # A bank's facts, which have no `kind`, keep the form that scripts know.
            print(f"{name.replace('_', ' ')}: {_shown(value) if 'kind' in facts else value}")


def _shown(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} {_shown(inner)}" for name, inner in value.items() if inner not in (None, {}))
    if isinstance(value, list):
        rest = f" and {len(value) - _NAMES_SHOWN:,} more" if len(value) > _NAMES_SHOWN else ""
        return ", ".join(map(str, value[:_NAMES_SHOWN])) + rest
    return ("yes" if value else "no") if isinstance(value, bool) else str(value)


def _describe(path: str) -> Facts:
    kind = kind_of(path)
    if kind is Kind.NOTHING:
        raise DuFPError(f"There is no file or folder at {path}.")
    if kind is Kind.BANK or (kind in (Kind.BINARY, Kind.EMPTY) and files.suffix_of(path) == ".safetensors"):
        from lightning_dufp.bank.header import bank_info

        return bank_info(path)
    if kind is Kind.FOLDER:
        return {"kind": "a run's folder"} | _run(path)
    if kind is Kind.RANKING:
        from lightning_dufp.ranking.file import read_ranking

        return {"kind": kind.value} | _ranking(read_ranking(path))
    if kind in (Kind.SHEET, Kind.STUDIO_EXPORT):
        return {"kind": kind.value} | _sheet(path)
    if kind in (*_PARTS_OF_A_RUN, Kind.STUDIO_TASKS, Kind.STUDIO_CONFIG):
        more = f"lightning-dufp info {files.parent(path)}" if kind in _PARTS_OF_A_RUN else None
        return {"kind": kind.value, "bytes": files.size_of(path), "see_also": more}
    raise DuFPError(f"{path} is {kind.value}, not a bank, a ranking or a sheet. Give one of those, or a run's folder.")


def _ranking(ranking: "RankingTable") -> Facts:
    from lightning_dufp.ranking.table import UNRELIABLE

    expected = None if ranking.fault_probability is None else round(ranking.expected_faults(), 1)
    return {
        "ranker": ranking.ranker,
        "inputs": len(ranking),
        "classes": ranking.classes,
        "class_names": list(ranking.class_names or []),
        "has_ids": ranking.ids is not None,
        "top_suspects": ranking.top(5).tolist(),
        "drifted": ranking.drifted,
        "expected_faults": expected,
        "note": UNRELIABLE if ranking.drifted and expected is not None else None,
        "checks": {name: check.verdict.value for name, check in ranking.checks.items()},
        "pool_id": ranking.pool_id,
    }


def _run(path: str) -> Facts:
    from lightning_dufp.review.session import Session

    session = Session.open(path)
    progress, names = session.progress(), map(files.name_of, files.glob(str(session.folder), "*"))
    return _ranking(session.ranking) | {
        "labelled": progress.labelled,
        "faults_found": progress.faults,
        "files": [name for name in names if not name.startswith(".")],
    }


def _sheet(path: str) -> Facts:
    from lightning_dufp.labelling.rows import read_tables
    from lightning_dufp.labelling.stamp import Stamp

    table = next(read_tables(path))
    sizes = {stamp.size for row in table.rows if (stamp := Stamp.parse(row.pool))}
    return {"rows": len(table.rows), "filled_in": len(table.labelled), "pool_sizes": sorted(sizes)}
