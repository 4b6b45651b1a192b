"""One LightningModule a file, and the bases to build a new one on."""

from lit_drl.algorithms.a2c import A2C
from lit_drl.algorithms.actor_critic import ActorCritic
from lit_drl.algorithms.bc import BC
from lit_drl.algorithms.c51 import C51
from lit_drl.algorithms.cql import CQL
from lit_drl.algorithms.dqn import DQN
from lit_drl.algorithms.iql import IQL
from lit_drl.algorithms.npg import NPG
from lit_drl.algorithms.off_policy import OffPolicyActorCritic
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
from lit_drl.algorithms.value_based import ValueBased
from lit_drl.algorithms.xqc import XQC
from lit_drl.training.module import Algorithm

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
    "ActorCritic",
    "Algorithm",
    "OffPolicyActorCritic",
    "QLearning",
    "Rainbow",
    "TwinDQN",
    "ValueBased",
]

BUILT_IN: dict[str, type[Algorithm]] = {
    cls.__name__: cls
    for family in (
        (QLearning, DQN, TwinDQN, C51, QRDQN, Rainbow),
        (REINFORCE, A2C, NPG, TRPO, PPO),
        (SAC, TD3, TQC, XQC),
        (BC, IQL, CQL),
    )
    for cls in family
}
