"""Twin delayed deep deterministic policy gradient."""

from torch import Tensor

from lit_drl.algorithms.off_policy import OffPolicyActorCritic
from lit_drl.data.minibatches import Minibatch
from lit_drl.functional.td import td_target
from lit_drl.settings.declare import Defaults, ScheduleSetting, Setting, setting
from lit_drl.training.optimization.graph import Extras, Scalars


class TD3(OffPolicyActorCritic):
    """Twin delayed DDPG: a deterministic policy, with clipped double Q and target smoothing.

    Fujimoto, van Hoof and Meger, "Addressing function approximation error in actor-critic methods"
    (2018). Noise is measured in half the width of an action's range.
    """

    action_noise: ScheduleSetting = setting(
        "The standard deviation of the exploration noise, or a schedule.", default=0.1
    )
    target_noise: Setting[float] = setting(
        "The standard deviation of the noise for target policy smoothing.", default=0.2
    )
    target_noise_clip: Setting[float] = setting("The limit of that noise.", default=0.5)
    defaults = Defaults(policy_delay=2, target_update_interval=2)
    has_target_actor = True

    def critic_target(self, minibatch: Minibatch, scalars: Scalars) -> Tensor:
        actor = self.actor if self.target_actor is None else self.target_actor
        limit = self.target_noise_clip
        noise = (self.target_noise * minibatch["noise"]).clamp(-limit, limit)
        action = (actor(minibatch["next_observation"]).tanh() + noise).clamp(-1, 1)
        value = self.next_values(minibatch, action).amin(0)
        return td_target(minibatch["reward"][:, None], minibatch["discount"][:, None], value)

    def actor_loss(self, minibatch: Minibatch, scalars: Scalars) -> tuple[Tensor, Extras]:
        loss = -self.values(minibatch, self.policy(minibatch["observation"], None))[0].mean()
        return loss, {"loss/policy": loss}

    def policy(self, observation: Tensor, noise: Tensor | None) -> Tensor:
        action = self.actor(observation).tanh()
        if noise is None:
            return action
        return action.add(noise, alpha=self.action_noise(self.timesteps)).clamp(-1, 1)
