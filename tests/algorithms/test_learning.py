"""Whole recipes. `python -m benchmarks.learning` prints the figures behind these."""

import pytest

from benchmarks.learning import GOALS, report_seeds, run
from lit_drl import from_recipe
from tests.helpers import fit

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("recipe", GOALS)
def test_a_recipe_reaches_its_goal_on_four_seeds_of_five(recipe):
    times = [run(recipe, seed)["reached_goal_at"] for seed in report_seeds(recipe)]
    assert sum(time is not None and time <= GOALS[recipe][1] for time in times) >= 4


@pytest.mark.parametrize("recipe", ["cartpole/ppo", "cartpole/dqn"])
def test_bf16_learns_cartpole(recipe):
    assert run(recipe, 0, "bf16-mixed")["reached_goal_at"] is not None


@pytest.mark.parametrize("recipe", ["pong/dqn", "pong/ppo"])
def test_pong_recipes_run_on_the_emulator(recipe):
    model = fit(from_recipe(recipe, total_timesteps=20_000, eval_episodes=0, seed=0))
    assert model.updates > 100
    assert all(-21 <= score <= -15 for score in model.metrics.recent_scores)
    assert model.metrics.episodes >= 8
