"""Whole runs of the defaults and of recipes. The manual's results have their figures."""

import pytest

from benchmarks import defaults
from benchmarks.learning import run
from lit_drl import from_recipe
from tests.helpers import POLICY_GRADIENT, VALUE_BASED, fit

pytestmark = pytest.mark.slow


WITH_A_GOAL = [
    *(f"cartpole/{name.lower()}" for name in VALUE_BASED + POLICY_GRADIENT),
    "cartpole/quantile-rainbow",
    "pendulum/ppo",
    "pendulum/trpo",
]


@pytest.mark.parametrize("recipe", WITH_A_GOAL)
def test_a_recipe_reaches_its_goal_on_four_seeds_of_five(recipe):
    assert sum(run(recipe, seed)["goal_at"] is not None for seed in range(5)) >= 4


@pytest.mark.parametrize(("algorithm", "env"), defaults.TASKS)
def test_the_defaults_end_at_the_goal_on_four_seeds_of_five(algorithm, env):
    scores = [defaults.run(defaults.OURS, algorithm, env, seed)["score"] for seed in range(5)]
    assert sum(score >= defaults.TASKS[algorithm, env][1] for score in scores) >= 4


@pytest.mark.parametrize("recipe", ["cartpole/ppo", "cartpole/dqn"])
def test_bf16_learns_cartpole(recipe):
    assert run(recipe, 0, "bf16-mixed")["goal_at"] is not None


@pytest.mark.parametrize("recipe", ["pong/dqn", "pong/ppo"])
def test_pong_recipes_run_on_the_emulator(recipe):
    model = fit(from_recipe(recipe, total_timesteps=20_000, eval_episodes=0, seed=0))
    assert model.updates > 100
    assert all(-21 <= score <= -15 for score in model.metrics.recent_scores)
    assert model.metrics.episodes >= 8
