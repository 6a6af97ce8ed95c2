"""``lightning-dufp rank``: a ranking from saved arrays, with no Trainer."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from lightning_dufp import files
from lightning_dufp.cli.arguments import ARRAYS, LISTS
from lightning_dufp.cli.output import require_not_among
from lightning_dufp.errors import DuFPError
from lightning_dufp.kinds import Kind, require_not, require_replaceable

if TYPE_CHECKING:
    from lightning_dufp.rankers import Ranker
    from lightning_dufp.ranking.core import Ranking

RANKERS = ("DuFP", "FusedDuFP", "DeepGini", "MaxP", "Margin", "Entropy", "NNS", "DATIS")


def add_arguments(parser: ArgumentParser) -> None:
    parser.epilog = f"{ARRAYS} {LISTS}"
    add = parser.add_argument
    add("--features", nargs="+", metavar="ARRAY", help="the pool's features; for FusedDuFP, then its earlier layers")
    add("--logits", required=True, metavar="ARRAY", help="the pool's logits, or its predicted classes")
    add("--bank", help="a saved bank, in place of the next two")
    add("--reference-features", nargs="+", metavar="ARRAY", help="features of labelled data, usually the training set")
    add("--reference-labels", metavar="ARRAY", help="its labels")
    add("--ranker", choices=RANKERS, default="DuFP", help="default: DuFP")
    add("--alpha", type=float, help="DuFP's alpha (default: the bank's, or 0.3)")
    add("--lam", type=float, help="DuFP's lambda (default: the bank's, or 0.2)")
    add("--backend", choices=("auto", "faiss", "torch"), help="default: auto")
    add("--ids", metavar="LIST", help="a name for each pool input")
    add("--class-names", metavar="LIST", help="a name for each class")
    add("--save-bank", metavar="FILE", help="also save the bank")
    add("-o", "--output", default="ranking.csv", help=".csv or .parquet (default: ranking.csv)")


def run(arguments: Namespace) -> None:
    _require_free_outputs(arguments)

    from lightning_dufp.cli.inputs import read_array
    from lightning_dufp.rankers import BankRanker
    from lightning_dufp.reporting.results import Results

    ranker = _ranker(arguments)
    if ranker.needs_features and not arguments.features:
        raise DuFPError(f"{arguments.ranker} needs the pool's features. Give --features.")
    features = _layers(arguments.features) if arguments.features else None
    ranking = ranker.rank(features, read_array(arguments.logits, "logits"))
    _name(ranking, arguments)
    ranking.save(output := arguments.output)
    if arguments.save_bank and isinstance(ranker, BankRanker):
        ranker.save(arguments.save_bank)
    print(Results({ranking.ranker: ranking}, None).summary(files.parent(output), files=[files.name_of(output)]))


def _require_free_outputs(arguments: Namespace) -> None:
    from lightning_dufp.ranking.file import require_ranking_name

    inputs = [*(arguments.features or []), *(arguments.reference_features or []), arguments.reference_labels]
    inputs += [arguments.logits, arguments.bank, arguments.ids, arguments.class_names]
    require_not_among(arguments.output, [*inputs, arguments.save_bank])
    require_replaceable(arguments.output, Kind.RANKING)
    require_ranking_name(arguments.output)
    if arguments.save_bank:
        require_not_among(arguments.save_bank, inputs)
        require_replaceable(arguments.save_bank, Kind.BANK)


def _layers(names: list[str]) -> list[Any]:
    from lightning_dufp.cli.inputs import read_array

    return [read_array(name, "features") for name in names]


def _ranker(arguments: Namespace) -> "Ranker":
    from lightning_dufp import rankers
    from lightning_dufp.cli.inputs import read_array

    kind = getattr(rankers, arguments.ranker)
    settings = {name: value for name in ("alpha", "lam", "backend") if (value := getattr(arguments, name)) is not None}
    if kind is not rankers.DuFP and settings.keys() - {"backend"}:
        raise DuFPError(f"--alpha and --lam belong to DuFP, not to {arguments.ranker}. Leave them out.")
    if not issubclass(kind, rankers.BankRanker):
        if arguments.save_bank:
            raise DuFPError(f"{arguments.ranker} has no bank. Leave out --save-bank.")
        return kind()
    features, labels = arguments.reference_features, arguments.reference_labels
    if arguments.bank and not (features or labels):
        require_not(arguments.bank, "a bank", (Kind.BANK, Kind.BINARY), "Give a bank.safetensors.")
        return kind.load(arguments.bank, **settings)
    if arguments.bank or not (features and labels):
        raise DuFPError("Give either --bank, or both --reference-features and --reference-labels.")
    return kind(**settings).fit(_layers(features), read_array(labels, "labels"))


def _name(ranking: "Ranking", arguments: Namespace) -> None:
    from lightning_dufp.capture.batches import plain_ids
    from lightning_dufp.cli.inputs import read_list

    if arguments.ids:
        ranking.ids = plain_ids(read_list(arguments.ids, "ids", len(ranking)))
    if arguments.class_names:
        names = read_list(arguments.class_names, "class_names", ranking.classes, of="classes")
        if len(names) <= max(ranking.prediction.tolist(), default=0):
            raise DuFPError(
                f"{arguments.class_names} has {len(names)} names, and the model has more classes. Name each, in order."
            )
        ranking.class_names = [str(name).strip() for name in names]
