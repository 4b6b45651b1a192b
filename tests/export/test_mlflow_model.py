"""The MLflow model, through MLflow's own loader and its server's request handler."""

import io
import json
import os
import subprocess
import urllib.request
import venv
from functools import partial
from pathlib import Path

import mlflow.pyfunc
import numpy as np
import pandas as pd
import psutil
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple
from gymnasium.vector.utils import batch_space, iterate
from mlflow.exceptions import MlflowException
from mlflow.pyfunc.scoring_server import CONTENT_TYPES, invocations
from torch import nn

import lit_drl
from lit_drl.cli.main import main
from lit_drl.envs.simulator import Episode
from lit_drl.errors import ConfigError
from lit_drl.export import export_mlflow
from lit_drl.export.pyfunc import Policy
from tests.helpers import GRU, ROOT, fit, free_port, small, wait_until
from tests.tiny_envs import AnySpaces, Masked

PARQUET = "application/vnd.apache.parquet"
ACTIONS = Box(10, 20, (2,))
FLAT = Dict(cart=Box(-2, 2, (2,)), cell=Discrete(5, start=3), grid=Box(0, 9, (2, 2), np.int64))
NESTED = Dict(observation=Box(0, 1, (2,)), memory=Tuple([Discrete(3, start=2), MultiBinary(2)]))


class Encoder(nn.Module):
    def __init__(self, width=8):
        super().__init__()
        self.layer = nn.Linear(3, width)

    def forward(self, x):
        return self.layer(x).sin()


class Untraceable(Encoder):
    def forward(self, x):
        return self.layer(x if x.sum() > 0 else -x)


class Own(lit_drl.A2C):
    pass


def scrambled(name, env, **arguments):
    model = small(name, env, **arguments)
    for weight in model.parameters():
        weight.detach().normal_(0, 0.3)
    return model


def exported(model):
    export_mlflow(model, "policy")
    return mlflow.pyfunc.load_model("policy")


def post(policy, body, content_type="application/json"):
    if isinstance(body, dict):
        body = json.dumps(body, default=lambda array: array.tolist())
    response = invocations(body, content_type, policy, policy.metadata.get_input_schema())
    return json.loads(response.response)["predictions"]


def answers_to_every_form(policy, columns):
    """`columns` is one array, or a dict of lists."""
    is_array = isinstance(columns, np.ndarray)
    table = pd.DataFrame(columns).rename(columns=str)
    records = table.to_dict("records")
    table.to_parquet(parquet := io.BytesIO())
    yield policy.predict(table)
    yield policy.predict(columns.tolist() if is_array else records)
    yield post(policy, {"inputs": columns})
    yield post(policy, {"instances": columns if is_array else records})
    yield post(policy, {"dataframe_records": records})
    yield post(policy, {"dataframe_split": table.to_dict("split")})
    if is_array or policy.metadata.get_input_schema() is None:  # MLflow reads no array from CSV
        yield post(policy, table.to_csv(index=False), "text/csv")
    if PARQUET in CONTENT_TYPES:  # which older releases of MLflow lack
        yield post(policy, parquet.getvalue(), PARQUET)


def sample(space, size=3):
    batches = batch_space(space, size)
    batches.seed(0)
    return batches.sample()


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, atol=1e-4)


def assert_example_is_served(policy):
    answer = post(policy, Path("policy/serving_input_example.json").read_text())
    assert len(answer["action"] if isinstance(answer, dict) else answer) == 2


def test_a_vector_in_every_form_and_dtype_with_an_encoder_of_ones_own():
    Path("uv.lock").touch()
    Path("pyproject.toml").touch()
    model = scrambled("PPO", "Pendulum-v1", encoder=Encoder())
    policy, batch = exported(model), np.array([[1.0, 0, -3], [0, 1, 5]])
    for answer in answers_to_every_form(policy, batch):
        assert_close(answer, model.act(batch))
    for dtype in (np.float32, np.float64):
        assert_close(policy.predict(batch.astype(dtype)), model.act(batch))
    assert_close(post(policy, {"dataframe_split": {"data": batch}}), model.act(batch))
    assert_example_is_served(policy)
    signature = policy.metadata.signature
    assert (len(signature.inputs), signature.outputs.inputs[0].shape) == (3, (-1, 1))
    required = [line.split("==")[0] for line in Path("policy/requirements.txt").read_text().split()]
    assert required == ["mlflow", "numpy", "onnxruntime", "pandas"]
    assert not Path("policy/uv.lock").exists()
    with pytest.raises(MlflowException, match="NaN or infinite"):
        post(policy, {"inputs": [[0, float("nan"), 0]]})
    with pytest.raises(ConfigError, match="policy exists already"):
        export_mlflow(model, "policy")


def test_a_dict_in_every_form():
    model, batch = scrambled("SAC", partial(AnySpaces, FLAT, ACTIONS)), sample(FLAT)
    policy, columns = exported(model), {key: value.tolist() for key, value in batch.items()}
    assert policy.metadata.signature.inputs.input_names() == ["cart", "cell", "grid"]
    for answer in (policy.predict(batch), *answers_to_every_form(policy, columns)):
        assert_close(answer, model.act(batch))
    assert_example_is_served(policy)


@pytest.mark.slow
def test_a_memory_and_a_mask_in_every_form():
    model = scrambled("PPO", Masked, **GRU)
    policy, player = exported(model), model.player()
    observations, masks = np.zeros((2, 1)), np.array([[1, 1, 0, 0], [0, 0, 1, 0]], np.int8)
    request = {"observation": observations.tolist(), "action_mask": masks.tolist()}
    action = player.act(observations, masks)
    for answer in (
        post(policy, {"inputs": request | {"memory": None}}),
        policy.predict({"observation": observations, "action_mask": masks, "memory": None}),
        *answers_to_every_form(policy, request | {"memory": [None, None]}),
    ):
        assert list(answer["action"]) == action.tolist()
        assert_close(answer["memory"], player.memory)
    # The first env goes on, while the second starts a new episode.
    request |= {"memory": [answer["memory"][0], None], "reward": [2.0, 7.0]}
    player.reset([False, True])
    player.act(observations, masks, reward=[2.0, 7.0])
    mixed = post(policy, {"inputs": request})
    request |= {"memory": [request["memory"][0], [0.0] * model.memory_width], "reward": [2.0, 0.0]}
    for answer in (mixed, *answers_to_every_form(policy, request)):
        assert_close(answer["memory"], player.memory)
    assert_example_is_served(policy)


@pytest.mark.slow
@pytest.mark.parametrize(
    "space",
    [
        Discrete(7, start=2),
        Box(0, 9, (2,), np.int64),
        MultiBinary(3),
        Box(0, 255, (4, 9, 9), np.uint8),
        Box(0, 1, (3, 2), bool),
        Dict(a=Discrete(3), b=Box(0, 1, ())),
        NESTED,
    ],
    ids=["number", "integers", "flags", "image", "matrix", "scalars", "nested"],
)
def test_other_spaces_are_taken_as_a_vector_env_gives_them(space):
    model, batch = scrambled("PPO", partial(AnySpaces, space, ACTIONS)), sample(space)
    policy, rows = exported(model), list(iterate(batch_space(space, 3), batch))
    assert_close(policy.predict(batch), model.act(batch))
    form = "dataframe_records" if isinstance(space, Dict) else "instances"
    assert_close(post(policy, {form: rows}), model.act(batch))
    assert_example_is_served(policy)


# The rest of the request reader, without the cost of an export.


def test_a_nested_observation_beside_a_memory():
    model, batch = scrambled("PPO", partial(AnySpaces, NESTED, ACTIONS), **GRU), sample(NESTED)
    rows = list(iterate(batch_space(NESTED, 3), batch))
    dotted = {"observation": batch["observation"], "memory.0": batch["memory"][0]}
    for request in (
        {"observation": batch, "memory": None},
        [{"observation": row, "memory": None} for row in rows],
        dotted | {"memory.1": batch["memory"][1], "memory": None},
    ):
        assert_close(Policy(model).predict(request)["action"], model.player().act(batch))


def test_a_tuple_by_parts_and_by_rows():
    space = Tuple([Discrete(9), Discrete(9), Discrete(9)])
    model, batch = scrambled("A2C", partial(AnySpaces, space, MultiDiscrete([3, 4]))), sample(space)
    rows = np.stack(batch, 1)
    for request in (batch, rows, pd.DataFrame(rows), dict(zip("012", batch, strict=True))):
        assert Policy(model).predict(request).tolist() == model.act(batch).tolist()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cell": [3, 4, 8]}, "'cell' lies outside"),
        ({"cell": [3, 4, 4.5]}, "holds 4.5"),
        ({"cell": [3, 4]}, "different batch sizes"),
        ({"cart": np.zeros((3, 5))}, r"shape \[3, 5\], not \[batch, 2\]"),
        ({"cart": [[0, 1], [0], [0, 1]]}, "equally many"),
        ({"cart": [["a", "b"]] * 3}, "must hold numbers"),
        ({"cart": [[0, None]] * 3}, "must hold numbers"),
    ],
)
def test_a_bad_request_is_named(change, message):
    with pytest.raises(ConfigError, match=message):
        Policy(small("PPO", partial(AnySpaces, FLAT, ACTIONS))).predict(sample(FLAT) | change)


def test_an_empty_mask_and_a_missing_reward_are_refused():
    policy = Policy(model := small("PPO", Masked, **GRU))
    request = {"observation": [[0.0]], "action_mask": [[0, 0, 0, 0]], "memory": None}
    with pytest.raises(ConfigError, match="allows no action"):
        policy.predict(request)
    with pytest.raises(ConfigError, match="previous step's 'reward'"):
        policy.predict(request | {"memory": np.zeros((1, model.memory_width))})


def test_a_version_1_model_is_served_in_every_form():
    folder = ROOT / "tests/formats/mlflow-model-v1"
    values = json.loads((folder / "values.json").read_text())
    plain, recurrent = (mlflow.pyfunc.load_model(folder / name) for name in ("plain", "memory"))
    rows = values["plain"]["observation"]
    for answer in answers_to_every_form(plain, np.array(rows)):
        assert_close(answer, values["plain"]["action"])
    for answer in (
        post(recurrent, {"inputs": {"observation": rows, "memory": None}}),
        *answers_to_every_form(recurrent, {"observation": rows, "memory": [None, None]}),
    ):
        assert_close(answer["action"], values["memory"]["action"])


FIT = "fit --model A2C --model.env Pendulum-v1 --model.total_timesteps 120 --run.folder run"
FIT += " --model.num_envs 2 --model.timesteps_per_epoch 40 --model.lr 0.01 --seed 0"
OBSERVATIONS = np.random.default_rng(0).normal(size=(5, 3))


@pytest.mark.parametrize(("value", "name"), [("true", "last"), ("best", "best")])
@pytest.mark.wide(one_in=2)
def test_log_model_logs_the_weights_that_were_asked_for(value, name, mlflow_client, monkeypatch):
    # Three validations, and then the test of best.ckpt on other episodes.
    played = iter([Episode(score, 1, {})] for score in (5, 9, 1, 7))
    monkeypatch.setattr("lit_drl.evaluation.validation.play_episodes", lambda *_: next(played))
    main([*FIT.split(), "--run.log_model", value])
    expected = {key: lit_drl.load(f"run/{key}.ckpt").act(OBSERVATIONS) for key in ("best", "last")}
    assert np.abs(expected["best"] - expected["last"]).max() > 1e-3
    experiment = mlflow_client.get_experiment_by_name("lit_drl").experiment_id
    (run,) = mlflow_client.search_runs([experiment])
    monkeypatch.setenv("MLFLOW_TRACKING_URI", mlflow_client.tracking_uri)
    policy = mlflow.pyfunc.load_model(f"runs:/{run.info.run_id}/policy")
    assert_close(policy.predict(OBSERVATIONS), expected[name])


@pytest.mark.usefixtures("mlflow_client")
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--run.log_model best --model.eval_episodes 0", "needs best.ckpt"),
        (f"--run.log_model true --model.encoder {__name__}.Untraceable", "cannot export"),
    ],
)
def test_a_model_that_cannot_be_logged_is_refused_before_training(flags, message, capsys):
    with pytest.raises(SystemExit):
        main([*FIT.split(), *flags.split()])
    assert message in capsys.readouterr().err
    assert not Path("run").exists()


@pytest.mark.slow
def test_export_takes_a_checkpoint_of_the_users_own_class_and_encoder(capsys):
    encoder = f"{{class_path: {__name__}.Encoder, init_args: {{width: 5}}}}"
    flags = FIT.replace("A2C", f"{__name__}.Own").split()
    main(
        [*flags, "--model.encoder", encoder, "--trainer.logger", "0", "--model.eval_episodes", "0"]
    )
    for given, hint in (([], "--model tests"), (["--model", f"{__name__}.Own"], "--encoder")):
        with pytest.raises(SystemExit):
            main(["export", "run", "policy", *given])
        assert hint in capsys.readouterr().err
    main(["export", "run", "policy", "--config", "run/config.yaml"])
    model = Own.load_from_checkpoint("run/last.ckpt", encoder=Encoder(5))
    assert_close(mlflow.pyfunc.load_model("policy").predict(OBSERVATIONS), model.act(OBSERVATIONS))


@pytest.mark.slow
def test_it_is_served_over_http_from_a_fresh_environment():
    model = fit(scrambled("PPO", "Pendulum-v1", encoder=Encoder(), **GRU))
    export_mlflow(model, "policy")
    venv.create("fresh", with_pip=True)
    scripts, port = Path("fresh/bin").absolute(), free_port()
    variables = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    variables["PATH"] = f"{scripts}{os.pathsep}{os.environ['PATH']}"
    run = partial(subprocess.run, env=variables, check=True)
    run([scripts / "pip", "install", "--quiet", "--no-compile", "-r", "policy/requirements.txt"])
    installed = run([scripts / "pip", "freeze"], capture_output=True, text=True).stdout.lower()
    assert not any(name in installed for name in ("torch", "lightning", "lit-drl", "lit_drl"))

    def ask(page, body=None):
        data = body and json.dumps(body).encode()
        headers = {"Content-Type": "application/json"}
        request = urllib.request.Request(f"http://127.0.0.1:{port}/{page}", data, headers)
        with urllib.request.urlopen(request, timeout=60) as response:
            return response.read()

    def is_up():
        assert server.poll() is None
        try:
            return ask("ping") is not None
        except OSError:
            return False

    command = f"models serve -m policy --env-manager local --host 127.0.0.1 --port {port}"
    server = subprocess.Popen([scripts / "mlflow", *command.split()], env=variables)
    try:
        wait_until(is_up, 300)
        player, memory = model.player(), [None] * 5
        for step, form in enumerate(
            ("inputs", "instances", "dataframe_records", "dataframe_split")
        ):
            columns = {"observation": OBSERVATIONS.tolist(), "memory": memory, "reward": [step] * 5}
            layout = {"inputs": "list", "dataframe_split": "split"}.get(form, "records")
            body = {form: pd.DataFrame(columns).to_dict(layout)}
            answer = json.loads(ask("invocations", body))["predictions"]
            assert_close(answer["action"], player.act(OBSERVATIONS, reward=[step] * 5))
            memory = answer["memory"]
        with pytest.raises(urllib.error.HTTPError) as refusal:
            ask("invocations", {"inputs": {"observation": [[1, 2]], "memory": None}})
        assert refusal.value.code == 400
        assert "not [batch, 3]" in refusal.value.read().decode()
    finally:
        for process in [*psutil.Process(server.pid).children(recursive=True), server]:
            process.kill()
        server.wait()
