"""Deep reinforcement learning as PyTorch Lightning modules."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lit_drl.errors import LitDRLError
from lit_drl.version import __version__ as __version__

if TYPE_CHECKING:
    from lit_drl.algorithms.a2c import A2C
    from lit_drl.algorithms.bc import BC
    from lit_drl.algorithms.c51 import C51
    from lit_drl.algorithms.cql import CQL
    from lit_drl.algorithms.dqn import DQN
    from lit_drl.algorithms.iql import IQL
    from lit_drl.algorithms.loading import load
    from lit_drl.algorithms.npg import NPG
    from lit_drl.algorithms.ppo import PPO
    from lit_drl.algorithms.q_learning import QLearning
    from lit_drl.algorithms.qrdqn import QRDQN
    from lit_drl.algorithms.rainbow import Rainbow
    from lit_drl.algorithms.reinforce import REINFORCE
    from lit_drl.algorithms.sac import SAC
    from lit_drl.algorithms.td3 import TD3
    from lit_drl.algorithms.tqc import TQC
    from lit_drl.algorithms.trpo import TRPO
    from lit_drl.algorithms.twin_dqn import TwinDQN
    from lit_drl.algorithms.xqc import XQC
    from lit_drl.datasets.dataset import OfflineDataset
    from lit_drl.evaluation.episodes import evaluate
    from lit_drl.evaluation.estimate import estimate_return
    from lit_drl.evaluation.record import record
    from lit_drl.functional.tabular import q_value_iteration
    from lit_drl.playback.match import match
    from lit_drl.runs.from_recipe import from_recipe
    from lit_drl.runs.process import tune_process
    from lit_drl.studies.runner import compare
    from lit_drl.tuning.runner import tune

__all__ = [
    "A2C",
    "BC",
    "C51",
    "CQL",
    "DQN",
    "IQL",
    "NPG",
    "PPO",
    "QRDQN",
    "REINFORCE",
    "SAC",
    "TD3",
    "TQC",
    "TRPO",
    "XQC",
    "LitDRLError",
    "OfflineDataset",
    "QLearning",
    "Rainbow",
    "TwinDQN",
    "compare",
    "estimate_return",
    "evaluate",
    "from_recipe",
    "load",
    "match",
    "q_value_iteration",
    "record",
    "tune",
    "tune_process",
]

# Imported on first use, so that `lit-drl --version` does not wait for torch.
_HOMES = {
    "OfflineDataset": "datasets.dataset",
    "compare": "studies.runner",
    "estimate_return": "evaluation.estimate",
    "evaluate": "evaluation.episodes",
    "from_recipe": "runs.from_recipe",
    "load": "algorithms.loading",
    "match": "playback.match",
    "q_value_iteration": "functional.tabular",
    "record": "evaluation.record",
    "tune": "tuning.runner",
    "tune_process": "runs.process",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'lit_drl' has no attribute {name!r}")
    return getattr(import_module(f"lit_drl.{_HOMES.get(name, 'algorithms')}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
