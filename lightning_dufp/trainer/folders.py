"""Where a run's files go."""

from dataclasses import dataclass
from pathlib import Path

from pytorch_lightning import Trainer

from lightning_dufp import files
from lightning_dufp.files import PathLike, Place


@dataclass(frozen=True)
class Folders:
    """
    Attributes:
        own: The run's folder.
        latest: A folder that runs share, where programs expect the latest run's files. It may be ``own`` itself.
        siblings: A folder, and a pattern for the folders of other runs under it.
    """

    own: Place
    latest: Path | None
    siblings: tuple[tuple[Place, str], ...]

    def show_as_latest(self, path: Place, name: str | None = None) -> None:
        if self.latest is None or not isinstance(path, Path) or (target := self.latest / (name or path.name)) == path:
            return
        files.link_file(path, target)


def choose_folders(trainer: Trainer, dirpath: PathLike | None, name: str, log_dir: str | None) -> Folders:
    """As ``ModelCheckpoint`` chooses. Only process 0 knows a logger's version."""
    root = files.absolute(trainer.default_root_dir)
    siblings: tuple[tuple[Place, str], ...] = ((root, name), (root, f"lightning_logs/*/{name}"))
    if dirpath is not None:
        return Folders(files.absolute(dirpath), None, siblings)
    logged = files.join(files.absolute(log_dir or root), name)
    if not trainer.loggers:
        return Folders(logged, logged if isinstance(logged, Path) else None, siblings)
    logger = trainer.loggers[0]
    runs = files.join(files.absolute(root if logger.save_dir is None else logger.save_dir), str(logger.name))
    version = logger.version if isinstance(logger.version, str) else f"version_{logger.version}"
    own, siblings = files.join(runs, version, name), ((runs, f"*/{name}"), *siblings)
    if Path(str(logged)).is_relative_to(str(files.parent(own))):  # TensorBoard's `sub_dir` lies inside the run's.
        return Folders(logged, None, siblings)
    return Folders(own, logged if isinstance(logged, Path) else None, siblings)
