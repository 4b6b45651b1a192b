"""Run by test_cluster.py, in a network of its own."""

import os
import threading
from pathlib import Path

import pytest

import lit_drl
from lit_drl.errors import ConfigError
from lit_drl.tracking import store
from tests.helpers import assert_same_weights, wait_until
from tests.mlflow_server import PASSWORD, USER, Server
from tests.ray_cluster import Cluster

ENV = """
import gymnasium as gym
from gymnasium.envs.classic_control import CartPoleEnv
from my_parts import LIMIT

gym.register("Mine-v0", CartPoleEnv, max_episode_steps=LIMIT)
"""
RECIPE = """
extends: cartpole/a2c
model: {env: "my_env:Mine-v0", num_envs: 2, eval_episodes: 1, timesteps_per_epoch: 1024}
"""
STUDY = """
recipe: mine
seeds: [0, 1]
overrides: {model.total_timesteps: 16384}
variants: {slow: {}, quick: {model.lr: 1e-2}}
"""
SEARCH = """
recipe: mine
trials: 2
seeds: [0]
final_seeds: [1]
finalists: 1
overrides: {model.total_timesteps: 3072}
search: {model.gamma: {low: 0.9, high: 1}}
"""


def checkpoints(folder):
    return sorted(Path(folder).glob("*/*/last.ckpt"))


def check_refusals(locations):
    for changes, message in (
        ({"out": "memory://study"}, r"node 127\.0\.0\.\d cannot read and write memory://"),
        ({"gpus_per_run": 0.5}, "No node of the cluster has 1 CPUs and 0.5 GPUs"),
    ):
        with pytest.raises(ConfigError, match=message):
            lit_drl.compare("study.yaml", **locations | changes)
    # An env that reads a file here, which no node has.
    Path("level.txt").write_text("1")
    Path("picky.py").write_text("import my_env\nopen('level.txt').close()")
    Path("picky.yaml").write_text(STUDY.replace("slow: {}", "slow: {model.env: 'picky:Mine-v0'}"))
    with pytest.raises(ConfigError, match=r"cannot build a run.*level\.txt"):
        lit_drl.compare("picky.yaml", **locations)
    assert not list(Path().rglob("*.ckpt"))


def check_a_lost_node(cluster, locations, client):
    def kill_a_node():
        wait_until(lambda: len(checkpoints("cluster")) == 2, 300)
        cut_off.extend(lit_drl.load(path).timesteps for path in checkpoints("cluster"))
        cluster.kill(1)

    cut_off, killer = [], threading.Thread(target=kill_a_node)
    killer.start()
    assert lit_drl.compare("study.yaml", out="cluster", **locations).failures == {}
    killer.join()
    assert max(cut_off) < 16384
    runs = client.search_runs(
        [client.get_experiment_by_name("study").experiment_id], "tags.seed != ''"
    )
    assert [run.info.status for run in runs] == ["FINISHED"] * 4
    for run in runs:  # none began again, and none has a gap
        steps = [m.step for m in client.get_metric_history(run.info.run_id, "val/return")]
        assert (steps.count(1024), set(steps)) == (1, set(range(1024, 16385, 1024)))

    lit_drl.compare("study.yaml", out="local", tracking_uri="sqlite:///local.db")
    assert len(checkpoints("cluster")) == 4
    for pair in zip(checkpoints("cluster"), checkpoints("local"), strict=True):
        assert_same_weights(*map(lit_drl.load, pair))


def main():
    Path("my_parts").mkdir()
    files = {"my_env.py": ENV, "my_parts/__init__.py": "LIMIT = 50", "mine.yaml": RECIPE}
    for name, text in (files | {"study.yaml": STUDY, "search.yaml": SEARCH}).items():
        Path(name).write_text(text)
    with Server(authenticates=True) as server, Cluster() as cluster:
        os.environ.update(MLFLOW_TRACKING_USERNAME=USER, MLFLOW_TRACKING_PASSWORD=PASSWORD)
        locations = {"cluster": cluster.address, "tracking_uri": server.uri}
        check_refusals(locations)
        assert (
            lit_drl.from_recipe(lit_drl.tune("search.yaml", **locations).best).total_timesteps
            == 3072
        )
        check_a_lost_node(cluster, locations, store.open_store(server.uri))


if __name__ == "__main__":
    main()
