"""Whole runs of the defaults and of recipes. The manual's results have their figures."""

import math
from functools import partial

import pytest

from benchmarks import defaults
from benchmarks.learning import GOALS, TimeToGoal, quiet_trainer
from lit_drl import from_recipe
from tests.helpers import VALUE_BASED, fit

pytestmark = pytest.mark.slow


TIMESTEPS_TO_GOAL = {
    **{f"cartpole/{name.lower()}": 50_000 for name in (*VALUE_BASED, "quantile-rainbow")},
    **{f"cartpole/{name}": 100_000 for name in ("ppo", "trpo")},
    **{f"cartpole/{name}": 300_000 for name in ("a2c", "npg", "reinforce")},
    **{f"pendulum/{name}": 150_000 for name in ("ppo", "trpo")},
}


class StopAtGoal(TimeToGoal):
    def on_validation_end(self, trainer, pl_module):
        super().on_validation_end(trainer, pl_module)
        trainer.should_stop |= self.timesteps is not None


def timesteps_to_goal(recipe, seed, precision="32-true"):
    model, stop = from_recipe(recipe, seed=seed), StopAtGoal(GOALS[recipe.partition("/")[0]])
    quiet_trainer(callbacks=[stop], precision=precision).fit(model)
    return stop.timesteps or math.inf


def assert_on_four_seeds_of_five(measure, is_good):
    results = [measure(seed) for seed in range(4)]
    if not all(map(is_good, results)):  # otherwise the fifth decides nothing
        results.append(measure(4))
    assert sum(map(is_good, results)) >= 4, results


@pytest.mark.parametrize(("recipe", "limit"), TIMESTEPS_TO_GOAL.items())
def test_a_recipe_reaches_its_goal_on_four_seeds_of_five(recipe, limit):
    assert_on_four_seeds_of_five(partial(timesteps_to_goal, recipe), lambda time: time <= limit)


@pytest.mark.parametrize(("algorithm", "env"), defaults.TASKS)
def test_the_defaults_end_at_the_goal_on_four_seeds_of_five(algorithm, env):
    assert_on_four_seeds_of_five(
        lambda seed: defaults.run(defaults.OURS, algorithm, env, seed)["score"],
        lambda score: score >= defaults.TASKS[algorithm, env][1],
    )


@pytest.mark.parametrize("recipe", ["cartpole/ppo", "cartpole/dqn"])
def test_bf16_learns_cartpole(recipe):
    assert timesteps_to_goal(recipe, 0, "bf16-mixed") < math.inf


@pytest.mark.parametrize("recipe", ["pong/dqn", "pong/ppo"])
def test_pong_recipes_run_on_the_emulator(recipe):
    model = fit(from_recipe(recipe, total_timesteps=20_000, eval_episodes=0, seed=0))
    assert model.updates > 100
    assert all(-21 <= score <= -15 for score in model.metrics.recent_scores)
    assert model.metrics.episodes >= 8
