"""The `lr` schedule multiplies each parameter group's learning rate, until other code sets that.

For example, if the schedule decays from 1e-3 to 1e-4, a group that starts at 1e-5 ends at 1e-6.

A group stores `(own, reference, value)`: its learning rate is `own * value / reference`, where
`value` is the schedule's latest. None marks a group that the schedule leaves alone. This is stored
in the group, so it is saved and restored with the optimiser.
"""

from dataclasses import asdict, dataclass
from typing import Any

import lightning as L
from lightning.pytorch.utilities import rank_zero_warn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from lit_drl.checkpoints.format import RATE


def adopt_groups(optimizer: Optimizer, reference: float) -> None:
    """Tie each new group to the schedule: its present learning rate corresponds to `reference`."""
    for group in optimizer.param_groups:
        if RATE not in group:
            rate = group.get("lr")
            if not isinstance(rate, float | int):
                group[RATE] = None
            elif rate == reference:
                group[RATE] = (1.0, 1.0, reference)
            else:
                group[RATE] = (rate, reference, reference) if reference else None


def leave_alone(optimizer: Optimizer) -> None:
    for group in optimizer.param_groups:
        group[RATE] = None


def follow_schedule(optimizer: Optimizer, value: float) -> None:
    groups = optimizer.param_groups
    adopt_groups(optimizer, next((group[RATE][2] for group in groups if group.get(RATE)), 0.0))
    for group in groups:
        if group[RATE] is not None:
            own, reference, before = group[RATE]
            if group["lr"] == own * (before / reference):
                group["lr"], group[RATE] = own * (value / reference), (own, reference, value)
            else:
                group[RATE] = None


@dataclass
class _Progress:
    clock: int  # the epoch or the update that the scheduler has been brought up to
    position: Any  # the scheduler's state after our last step, to detect a user's steps


class Schedulers:
    """Steps the schedulers of `configure_optimizers`, unless the user's own code does.

    Lightning steps none under manual optimisation. Each step here is deferred until its learning
    rate is needed. By then, a user's hook that steps the scheduler would have run.
    """

    def __init__(self, module: L.LightningModule, updates: int, saved: list[Any]) -> None:
        self._module, self._configs = module, module.trainer.lr_scheduler_configs
        clocks = {"step": updates, "epoch": module.current_epoch}
        self._progress = [_Progress(**each) for each in saved]
        if len(saved) != len(self._configs):
            self._progress = [
                _Progress(clocks[config.interval], _position(config.scheduler))
                for config in self._configs
            ]

    def catch_up(self, interval: str, clock: int) -> None:
        for config, progress in zip(self._configs, self._progress, strict=False):
            scheduler: Any = config.scheduler
            while config.interval == interval and progress.clock < clock:
                progress.clock += 1
                if progress.clock % config.frequency or _position(scheduler) != progress.position:
                    continue
                if isinstance(scheduler, ReduceLROnPlateau):
                    progress.position = None  # which it never matches, so this warns once
                    rank_zero_warn(
                        "ReduceLROnPlateau has not been stepped, and Lightning does not pass its "
                        "monitor on. In on_train_epoch_end, call self.lr_schedulers().step("
                        'self.trainer.callback_metrics["val/return"]).'
                    )
                else:
                    self._module.lr_scheduler_step(scheduler, None)
                    progress.position = _position(scheduler)

    def state_dict(self) -> list[dict[str, Any]]:
        return [asdict(progress) for progress in self._progress]


def _position(scheduler: Any) -> Any:
    rates = [float(group["lr"]) for group in scheduler.optimizer.param_groups]
    return getattr(scheduler, "last_epoch", rates)
