"""Which kind of run a stage gets, and whether it can have one."""

from collections.abc import Sequence

from pytorch_lightning import Trainer
from pytorch_lightning.trainer.states import TrainerFn

from lightning_dufp.errors import DuFPError
from lightning_dufp.trainer.distributed.processes import require_supported
from lightning_dufp.trainer.messages import only_warning, speaking_once
from lightning_dufp.trainer.stages.base import Run
from lightning_dufp.trainer.stages.fit import FitRun
from lightning_dufp.trainer.stages.predict import PoolRun
from lightning_dufp.trainer.stages.validate import ValidateRun
from lightning_dufp.trainer.state import State


def open_run(trainer: Trainer, stage: str, state: State, earlier: Sequence[State]) -> Run | None:
    """``earlier`` are the DuFP callbacks before this one. Only ``predict`` is stopped by what DuFP cannot do."""
    function = TrainerFn(getattr(stage, "value", stage))
    if function is TrainerFn.PREDICTING:
        return PoolRun(trainer, state, _name(trainer, state, earlier), predicting=True)
    with speaking_once(trainer), only_warning("join this run", "The run itself is not affected."):
        name = _name(trainer, state, earlier)
        if function is TrainerFn.TESTING:
            return PoolRun(trainer, state, name, predicting=False)
        return (FitRun if function is TrainerFn.FITTING else ValidateRun)(trainer, state, name)
    return None


def _name(trainer: Trainer, state: State, earlier: Sequence[State]) -> str:
    require_supported(trainer.strategy)
    ours = state.settings
    for theirs in (other.settings for other in earlier):
        same_folder = ours.dirpath is not None and str(ours.dirpath) == str(theirs.dirpath)
        if same_folder or any(ranker in theirs.bank_rankers for ranker in ours.bank_rankers):
            raise DuFPError("Two DuFP callbacks share a `dirpath` or a ranker. Give each its own.")
    return f"dufp_{len(earlier) + 1}" if earlier else "dufp"
