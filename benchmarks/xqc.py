"""XQC's defaults on six tasks, and its ablations: python -m benchmarks.xqc [VARIANT ...]

Each finished run is added to docs/xqc.csv, and is not run again. `python -m benchmarks.tables`
then updates the manual. Tune on seeds from 100.
"""

import argparse
import time
from collections import defaultdict
from pathlib import Path
from statistics import fmean, median
from typing import Any

import torch
from torch import Tensor

import lit_drl
from benchmarks.from_data import Returns
from benchmarks.learning import FINAL_SEED, quiet_trainer
from benchmarks.sheet import Row, add_options, fill, markdown
from lit_drl import SAC, XQC
from lit_drl.data.minibatches import Minibatch
from lit_drl.functional.td import td_target
from lit_drl.networks.batch_norm import BatchNorm, Moments
from lit_drl.networks.normalization import RewardScale
from lit_drl.training.optimization.graph import Extras, Scalars

RESULTS = Path(__file__).parent.parent / "docs" / "xqc.csv"
TIMESTEPS, VALIDATIONS, VALIDATION_EPISODES, FINAL_EPISODES = 100_000, 5, 5, 30
GOALS = {  # at TIMESTEPS. Ant has none: no setting may be chosen on it.
    "LunarLanderContinuous-v3": 270,
    "BipedalWalker-v3": 300,
    "Hopper-v5": 2800,
    "Walker2d-v5": 3000,
    "HalfCheetah-v5": 7000,
    "Ant-v5": None,
}


class BiasAlone(BatchNorm):
    def forward(self, features: Tensor, moments: Moments | None = None) -> Tensor:
        if moments is not None:
            moments.append(torch.stack([self.running_mean, self.running_variance]))
        return features if self.bias is None else features + self.bias


class WithoutBatchNorm(XQC):
    """It keeps the joint pass, which it does not need, so its minutes are an upper bound."""

    def _build_networks(self) -> None:
        super()._build_networks()
        for layer in self.modules():
            if isinstance(layer, BatchNorm):
                layer.__class__ = BiasAlone
                layer.weight.requires_grad_(False)


class WithoutWeightNorm(XQC):
    def _keep_normalized(self, network: Any, extras: Extras) -> None:
        network.body.track(extras["_moments"])


class SquaredError(XQC):
    critic_outputs, expected_values = SAC.critic_outputs, SAC.expected_values
    _diagnose = SAC._diagnose

    def critic_errors(self, values: Tensor, target: Tensor) -> Tensor:
        return (values - target).square().sum((0, 2)) / 2

    def critic_target(self, minibatch: Minibatch, scalars: Scalars) -> Tensor:
        values = self._joint_pass(self.target_critics, minibatch, moments=[], of_next=True)
        soft = values.amin(0) - self._temperature(scalars) * minibatch["next_log_prob"][:, None]
        return td_target(minibatch["reward"][:, None], minibatch["discount"][:, None], soft)


class WithoutReturnScale(SquaredError):
    """SAC's scale of rewards, whose returns no fixed support could hold."""

    _scale_rewards = SAC._scale_rewards

    def _build_networks(self) -> None:
        super()._build_networks()
        self.reward_moments: Any = RewardScale(is_centred=False)


VARIANTS: dict[str, tuple[type[SAC], dict[str, Any]]] = {
    "xqc": (XQC, {}),
    "sac": (SAC, {}),
    "no-batch-norm": (WithoutBatchNorm, {}),
    "no-weight-norm": (WithoutWeightNorm, {}),
    "squared-error": (SquaredError, {}),
    "squared-error-no-return-scale": (WithoutReturnScale, {}),
    "no-target": (XQC, {"target_update_interval": None}),
    "no-policy-delay": (XQC, {"policy_delay": 1}),
    "two-updates": (XQC, {"updates_per_rollout": 16}),
    "one-step-returns": (XQC, {"n_step": 1}),
    "two-layers": (XQC, {"hidden_sizes": [96] * 2}),
    "width-32": (XQC, {"hidden_sizes": [32] * 3}),
    "width-64": (XQC, {"hidden_sizes": [64] * 3}),
    "width-256": (XQC, {"hidden_sizes": [256] * 3}),
}


def run(variant: str, env: str, timesteps: int, seed: int) -> Row:
    start, (cls, arguments) = time.process_time(), VARIANTS[variant]
    model = cls(
        env,
        total_timesteps=timesteps,
        timesteps_per_epoch=timesteps // VALIDATIONS,
        eval_episodes=VALIDATION_EPISODES,
        seed=seed,
        compile=True,  # as "auto" would, but for a subclass too
        **arguments,
    )
    lit_drl.tune_process(model, threads=1)
    quiet_trainer(callbacks=[returns := Returns()]).fit(model)
    minutes = (time.process_time() - start) / 60
    return {
        "score": round(lit_drl.evaluate(model, FINAL_EPISODES, FINAL_SEED).mean, 1),
        "validations": " ".join(f"{each:.0f}" for each in returns.seen),
        "cpu_minutes": round(minutes, 1),
    }


def table(rows: list[Row]) -> str:
    """Seeds that settings may be chosen on are not averaged with the others."""
    groups = defaultdict(list)
    for row in sorted(rows, key=lambda row: int(row["seed"])):
        places = list(GOALS).index(row["env"]), list(VARIANTS).index(row["variant"])
        groups[places[0], int(row["timesteps"]), int(row["seed"]) >= 100, places[1]].append(row)
    goal = f"Goal at {TIMESTEPS:,}"
    header = ["Task", "Timesteps", "Variant", "Seeds", "By seed", "Mean", goal, "CPU minutes"]
    return markdown(header, [_cells(groups[key]) for key in sorted(groups)])


def _cells(runs: list[Row]) -> list[str]:
    env, scores = runs[0]["env"], [float(row["score"]) for row in runs]
    figures = ", ".join(f"{score:.0f}" for score in scores), f"{fmean(scores):.0f}"
    return [
        env.partition("-")[0],
        f"{int(runs[0]['timesteps']):,}",
        f"`{runs[0]['variant']}`",
        ", ".join(row["seed"] for row in runs),
        *(text.replace("-", "−") for text in figures),
        str(GOALS[env] or ""),
        f"{median(float(row['cpu_minutes']) for row in runs):.1f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("variants", nargs="*", default=["xqc"], help=", ".join(VARIANTS))
    parser.add_argument("--envs", nargs="+", choices=GOALS, default=list(GOALS))
    parser.add_argument("--timesteps", type=int, default=TIMESTEPS)
    add_options(parser, str(RESULTS), seeds=range(3))
    options = parser.parse_args()
    if unknown := set(options.variants) - VARIANTS.keys():
        parser.error(f"There is no variant {min(unknown)!r}. Choose from {', '.join(VARIANTS)}.")
    wanted = [
        {"variant": variant, "env": env, "timesteps": options.timesteps, "seed": seed}
        for variant in options.variants
        for env in options.envs
        for seed in options.seeds
    ]
    print(table(fill(options.out, run, wanted, options.jobs)))


if __name__ == "__main__":
    main()
