"""Which stored labels belong to a ranking's pool, and which class each of them means now."""

from collections.abc import Mapping, Sequence

from lightning_dufp.ranking.digest import ids_digest, ranking_digest
from lightning_dufp.ranking.table import RankingTable
from lightning_dufp.review.records import Origin

_PROBES = 1024


def origin_of(ranking: RankingTable, dataloader_idx: int) -> Origin:
    size = len(ranking.score)
    return Origin(
        pool_id=ranking.pool_id,
        digest=ranking_digest(ranking),
        ids_digest=ids_digest(ranking),
        positions=size,
        inputs=len(ranking),
        class_names=None if ranking.class_names is None else tuple(map(str, ranking.class_names)) or None,
        probe=tuple(ranking.prediction[:: size // _PROBES + 1].tolist()),
        dataloader_idx=dataloader_idx,
    )


def same_pool(origin: Origin, stored: Mapping[int, Origin]) -> set[int]:
    """The stored rankings of ``origin``'s pool.

    The hash of the inputs decides. A ranking without one is known only by its own scores, so it matches its very
    copies, and through a copy that has a hash, that pool.
    """
    fitting = {n: o for n, o in stored.items() if (o.positions, o.inputs) == (origin.positions, origin.inputs)}
    hashes = {origin.pool_id} if origin.pool_id else {o.pool_id for o in fitting.values() if o.digest == origin.digest}
    hashed = {number for number, other in fitting.items() if other.pool_id and other.pool_id in hashes}
    digests = {origin.digest, *(fitting[number].digest for number in hashed)}
    return hashed | {number for number, other in fitting.items() if not other.pool_id and other.digest in digests}


class ClassMap:
    """Turns class numbers that were stored under the names ``old`` into today's. -1 is for a class that is gone."""

    def __init__(self, old: Sequence[str] | None, new: Sequence[str] | None, classes: int | None) -> None:
        self._limit = len(new) if new else classes
        self._moved: list[int] | None = None
        if old and new and old != new:
            places, known = {name: place for place, name in enumerate(new)}, set(old)
            # A class whose name changed keeps its number only where no other class has moved.
            renamed = len(old) == len(new) and all(a == b or b not in known for a, b in zip(old, new, strict=True))
            self._moved = None if renamed else [places.get(name, -1) for name in old]

    def __call__(self, label: int) -> int:
        if self._moved is not None:
            return self._moved[label] if 0 <= label < len(self._moved) else -1
        return label if self._limit is None or label < self._limit else -1
