"""Which stored labels belong to a ranking's pool."""

from collections.abc import Mapping

import numpy as np

from lightning_dufp.ranking.digest import ids_digest, ranking_digest
from lightning_dufp.ranking.table import RankingTable
from lightning_dufp.review.records import Ints, Origin

_PROBES = 1024


def probed(size: int) -> Ints:
    """The positions whose predictions the store keeps."""
    return np.arange(0, size, size // _PROBES + 1)


def origin_of(ranking: RankingTable, dataloader_idx: int) -> Origin:
    size = len(ranking.score)
    return Origin(
        pool_id=ranking.pool_id,
        digest=ranking_digest(ranking),
        ids_digest=ids_digest(ranking),
        positions=size,
        inputs=len(ranking),
        class_names=None if ranking.class_names is None else tuple(map(str, ranking.class_names)) or None,
        probe=tuple(ranking.prediction[probed(size)].tolist()),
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
