"""Twin delayed deep deterministic policy gradient."""

from typing import Any

from torch import Tensor

from lit_drl import checks
from lit_drl.algorithms.off_policy import OffPolicyActorCritic
from lit_drl.data.minibatches import Minibatch
from lit_drl.envs.source import Env
from lit_drl.functional.schedules import Scheduled
from lit_drl.functional.td import td_target
from lit_drl.networks.control import ControlActor
from lit_drl.training.deep import Scalars
from lit_drl.training.optimization.graph import Extras


class TD3(OffPolicyActorCritic):
    """TD3: a deterministic policy that climbs its critic, with a smoothed and pessimistic target.

    Noise is measured in half the width of an action's range.

    Args:
        action_noise: The deviation of the noise that explores, or a schedule.
        target_noise: The deviation of the noise on the target's action.
        target_noise_clip: The most that this noise may be.
    """

    has_target_actor = True
    target_actor: ControlActor | None

    def __init__(
        self,
        env: Env,
        *,
        policy_delay: int = 2,
        target_update_interval: int | None = 2,
        action_noise: Scheduled = 0.1,
        target_noise: float = 0.2,
        target_noise_clip: float = 0.5,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            env, policy_delay=policy_delay, target_update_interval=target_update_interval, **kwargs
        )
        self.action_noise = self.schedule("action_noise", action_noise)
        self.target_noise = checks.number("target_noise", target_noise, 0)
        self.target_noise_clip = checks.number("target_noise_clip", target_noise_clip, 0)
        self.build_networks(self.action_size, 1)

    def critic_target(
        self, minibatch: Minibatch, scalars: Scalars, noise: Tensor, kept: Tensor | None
    ) -> Tensor:
        actor = self.actor if self.target_actor is None else self.target_actor
        shift = (self.target_noise * noise).clamp(-self.target_noise_clip, self.target_noise_clip)
        action = (actor(minibatch["next_observation"]).tanh() + shift).clamp(-1, 1)
        value = self.next_values(minibatch, action, kept).amin(0)
        return td_target(minibatch["reward"][:, None], minibatch["discount"][:, None], value)

    def critic_errors(self, values: Tensor, target: Tensor) -> Tensor:
        return (values - target).square().sum((0, 2))

    def actor_loss(
        self, observation: Tensor, scalars: Scalars, noise: Tensor, kept: Tensor | None
    ) -> tuple[Tensor, Extras]:
        loss = -self.critics(observation, self.policy(observation, None), kept)[0].mean()
        return loss, {"loss/policy": loss}

    def policy(self, observation: Tensor, noise: Tensor | None) -> Tensor:
        action = self.actor(observation).tanh()
        if noise is None:
            return action
        return action.add(noise, alpha=self.action_noise(self.timesteps)).clamp(-1, 1)
