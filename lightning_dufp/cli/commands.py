"""One function for each command."""

import json
import math
from argparse import Namespace
from pathlib import Path
from typing import Any

from lightning_dufp import rankers
from lightning_dufp.arrays import require_rows
from lightning_dufp.bank.file import bank_info
from lightning_dufp.capture.batches import plain_ids
from lightning_dufp.cli.inputs import read_array, read_list
from lightning_dufp.errors import DuFPError
from lightning_dufp.labelling.labels import read_labels
from lightning_dufp.labelling.sheet import write_sheet
from lightning_dufp.labelling.table import read_tables
from lightning_dufp.metrics.functional import PAPER_BUDGETS
from lightning_dufp.rankers.banked import BankRanker
from lightning_dufp.ranking.core import Ranking
from lightning_dufp.reporting.page import write_report
from lightning_dufp.reporting.results import Results

_PAIRS_SHOWN = 5


def _layers(files: list[str]) -> list[Any]:
    return [read_array(file, "features") for file in files]


def _ranker(args: Namespace) -> rankers.Ranker:
    kind = getattr(rankers, args.ranker)
    settings = {name: value for name in ("alpha", "lam", "backend") if (value := getattr(args, name)) is not None}
    if kind is not rankers.DuFP and settings.keys() - {"backend"}:
        raise DuFPError(f"--alpha and --lam belong to DuFP, not to {args.ranker}. Leave them out.")
    if not issubclass(kind, BankRanker):
        if args.save_bank:
            raise DuFPError(f"{args.ranker} has no bank. Leave out --save-bank.")
        return kind()
    reference = (args.reference_features, args.reference_labels)
    if args.bank and not any(reference):
        return kind.load(args.bank, **settings)
    if args.bank or not all(reference):
        raise DuFPError("Give either --bank, or both --reference-features and --reference-labels.")
    return kind(**settings).fit(_layers(args.reference_features), read_array(args.reference_labels, "labels"))


def _require_not_a_sheet(output: str) -> None:
    """A slip in ``-o`` must not cost the labels."""
    try:
        holds_labels = Path(output).is_file() and bool(next(read_tables(output)).rows)
    except DuFPError:
        return
    if holds_labels:
        raise DuFPError(f"{output} holds labels, and is left as it is. Choose another name with -o.")


def rank(args: Namespace) -> None:
    _require_not_a_sheet(args.output)
    ranker = _ranker(args)
    if ranker._needs_features and not args.features:
        raise DuFPError(f"{args.ranker} needs the pool's features. Give --features.")
    ranking = ranker.rank(_layers(args.features) if args.features else None, read_array(args.logits, "logits"))
    if args.ids:
        ranking.ids = plain_ids(read_list(args.ids, "ids"))
        require_rows(len(ranking), ranking.ids, args.ids)
    if args.class_names:
        ranking.class_names = names = [str(name).strip() for name in read_list(args.class_names, "class_names")]
        if len(names) != (ranking.classes or max(len(names), max(ranking.prediction.tolist(), default=0) + 1)):
            raise DuFPError(
                f"{args.class_names} has {len(names)} names, which is not one for each of the model's classes."
            )
    ranking.save(args.output)
    if args.save_bank and isinstance(ranker, BankRanker):
        ranker.save(args.save_bank)
    print(Results({ranking.ranker: ranking}, None).summary(Path(args.output)))


def select(args: Namespace) -> None:
    positions = write_sheet(
        Ranking.load(args.ranking),
        args.output,
        args.n,
        labelled=args.labelled,
        texts=read_list(args.texts, "texts") if args.texts else None,
        varied=read_array(args.varied, "features") if args.varied else None,
    )
    print(f"Wrote {len(positions):,} inputs to {args.output}. Fill in its `label` column.")


def evaluate(args: Namespace) -> None:
    ranking = Ranking.load(args.ranking)
    found = ranking.evaluate(read_labels(args.labels, ranking))
    if args.json:  # JSON has no NaN.
        print(
            json.dumps({k: None if isinstance(v, float) and math.isnan(v) else v for k, v in found.items()}, indent=2)
        )
        return
    print(f"Labelled: {found['labelled']:,} of {found['inputs']:,}")
    print(f"Faults found: {found['faults']:,}" + (f" (hit rate {found['hit_rate']:.1%})" if found["labelled"] else ""))
    if "apfd" not in found:
        print("APFD and TRC need a label for every input.")
    elif found["faults"]:
        print(f"APFD: {found['apfd']:.4f} (ceiling {found['apfd_ceiling']:.4f})")
        print("TRC:", ", ".join(f"{found[f'trc_{share}pct']:.3f} at {share} %" for share in PAPER_BUDGETS))
    for pair in found["confused_pairs"][:_PAIRS_SHOWN]:
        truth, predicted = (ranking._class_name(pair[side]) or "nothing" for side in ("label", "prediction"))
        print(f"  {pair['count']:,} x {truth} predicted as {predicted}")


def report(args: Namespace) -> None:
    _require_not_a_sheet(args.output)
    ranking = Ranking.load(args.ranking)
    write_report(
        ranking,
        args.output,
        pool=read_list(args.pool, "pool") if args.pool else None,
        reference=read_list(args.reference, "reference") if args.reference else None,
        labels=read_labels(args.labels, ranking) if args.labels else None,
        n=args.n,
    )
    print(f"Wrote {args.output}.")


def info(args: Namespace) -> None:
    facts = bank_info(args.bank)
    lines = (f"{name.replace('_', ' ')}: {value}" for name, value in facts.items() if value not in (None, []))
    print(json.dumps(facts, indent=2) if args.json else "\n".join(lines))
