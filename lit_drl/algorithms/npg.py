"""Natural policy gradient."""

from typing import Any, Literal

from torch import Tensor

from lit_drl import checks
from lit_drl.algorithms.trust_region import TrustRegion
from lit_drl.data.minibatches import Minibatch
from lit_drl.envs.source import Env
from lit_drl.functional.trust_region import MatrixProduct
from lit_drl.networks.kfac import kfac_direction, kfac_layers


class NPG(TrustRegion):
    """NPG: follow F⁻¹∇J, as far as the quadratic model of the KL allows.

    Args:
        fisher: Invert the Fisher matrix by conjugate gradients, or by K-FAC.
        cg_steps: Conjugate-gradient iterations. Default: 15.
    """

    def __init__(
        self,
        env: Env,
        *,
        fisher: Literal["cg", "kfac"] = "cg",
        cg_steps: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(env, cg_steps=cg_steps, **kwargs)
        self.fisher = checks.choice("fisher", fisher, ("cg", "kfac"))
        checks.only_with("fisher='cg'", fisher == "cg", cg_steps=cg_steps)
        if fisher == "kfac":
            kfac_layers(self.network.actor)

    def before_training(self) -> None:
        super().before_training()
        if self.fisher == "kfac":  # again, since a layer may have been changed
            kfac_layers(self.network.actor)

    def natural_gradient(self, gradient: Tensor, fisher: MatrixProduct, batch: Minibatch) -> Tensor:
        if self.fisher == "cg":
            return super().natural_gradient(gradient, fisher, batch)
        return kfac_direction(
            self.network.actor,
            lambda: self.policy_on(batch),
            gradient,
            self.damping,
            self.ranks.mean,
        )

    def take_step(self, step: Tensor, batch: Minibatch, objective: Tensor) -> None:
        self.move_actor(step)
        self.record("policy/kl", self.policy_on(batch).kl_from(batch["policy"]).mean())
