import os
from pathlib import Path

import pytest

import lit_drl
from lit_drl.envs.registry import import_user_module
from lit_drl.errors import ConfigError
from lit_drl.studies.shipping import gather_modules
from tests.helpers import free_port
from tests.mlflow_server import Server
from tests.ray_cluster import in_a_network_of_its_own


@pytest.mark.slow
@pytest.mark.usefixtures("mlflow_client")
def test_a_study_and_a_search_on_two_nodes_of_which_one_is_killed():
    in_a_network_of_its_own("-m", "tests.studies.cluster_program")


@pytest.mark.slow
def test_a_stop_lets_a_run_save_and_each_fault_gets_its_own_message_and_few_retries():
    in_a_network_of_its_own("-m", "tests.studies.ray_faults_program")


@pytest.mark.usefixtures("mlflow_client")
def test_what_cannot_work_is_refused_before_ray_is_started():
    Path("study.yaml").write_text("variants: {A2C: {recipe: cartpole/a2c}}")
    dead = f"127.0.0.1:{free_port()}"
    with Server() as server:
        for arguments, message in (
            ({"cluster": dead}, "need an MLflow server"),
            ({"gpus_per_run": 0.5}, "no effect without cluster"),
            ({"cluster": "local", "tracking_uri": server.uri}, "HOST:PORT"),
            ({"cluster": dead, "tracking_uri": server.uri}, f"No Ray cluster answers at {dead}"),
        ):
            with pytest.raises(ConfigError, match=message):
                lit_drl.compare("study.yaml", **arguments)


def test_the_users_modules_are_shipped_and_nothing_else(tmp_path_factory):
    for name in (
        "shipped/__init__.py",
        "shipped/map.txt",
        "shipped/.env",
        "lazy.py",
        "data/big.py",
    ):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).touch()
    import_user_module("shipped")
    gather_modules([{"env": "gymnasium:CartPole-v1"}], into := tmp_path_factory.mktemp("node"))
    assert sorted(os.listdir(into)) == ["lazy.py", "shipped"]
    assert sorted(os.listdir(into / "shipped")) == ["__init__.py", "map.txt"]
