"""Whole runs of the defaults and of recipes. The manual's results have their figures."""

import pytest

from benchmarks import defaults
from benchmarks.learning import run
from lit_drl import from_recipe
from tests.helpers import VALUE_BASED, fit

pytestmark = pytest.mark.slow


TIMESTEPS_TO_GOAL = {
    **{f"cartpole/{name.lower()}": 50_000 for name in (*VALUE_BASED, "quantile-rainbow")},
    **{f"cartpole/{name}": 100_000 for name in ("ppo", "trpo")},
    **{f"cartpole/{name}": 300_000 for name in ("a2c", "npg", "reinforce")},
    **{f"pendulum/{name}": 150_000 for name in ("ppo", "trpo")},
}


@pytest.mark.parametrize("recipe", TIMESTEPS_TO_GOAL)
def test_a_recipe_reaches_its_goal_on_four_seeds_of_five(recipe):
    times = [run(recipe, seed)["goal_at"] for seed in range(5)]
    assert sum(time is not None and time <= TIMESTEPS_TO_GOAL[recipe] for time in times) >= 4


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
