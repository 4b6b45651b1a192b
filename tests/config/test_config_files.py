from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import lit_drl
from lit_drl import from_recipe
from lit_drl.config.recipes import load_recipe, recipe_names, with_override
from lit_drl.config.yaml_text import parse_yaml
from lit_drl.errors import ConfigError

TEXT = (
    "# café\nextends: cartpole/ppo\nmodel:\n  init_args:\n    lr: 1e-4\n    total_timesteps: 1e6\n"
)


def load(text, name="config.yaml"):
    Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return load_recipe(name)


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_yaml_as_people_save_it(encoding, newline):
    config = load(TEXT.replace("\n", newline).encode(encoding), "mon été (1).yaml")
    expected = load_recipe("cartpole/ppo")
    expected["model"]["init_args"] |= {"lr": 0.0001, "total_timesteps": 1000000}
    assert config == expected


@pytest.mark.parametrize("text", ["1e6", "1E6", "1.0e+6", "1_000_000", "1000000", "0.1e7"])
def test_a_count_in_any_spelling_is_an_int(text):
    value = parse_yaml(text, "test")
    assert (type(value), value) == (int, 10**6)


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_any_float_reads_back(number):
    assert float(parse_yaml(repr(number), "test")) == number


def nested_aliases(wrap, levels):
    return "a0: &a0 [x]\n" + "".join(
        f"a{n + 1}: &a{n + 1} {wrap.replace('@', f'*a{n}')}\n" for n in range(levels)
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("model:\n  lr: 1\n  lr: 2\n", "line 3: the key 'lr' is repeated"),
        ("model: {lr: [1}\n", "line 1"),
        ("- a\n", "must hold keys and values"),
        ("", "must hold keys and values"),
        ("model: 3\n", "model must hold"),
        ("a: !!python/object/apply:os.getcwd []\n", "could not determine a constructor"),
        ("# café\na: 1".encode("cp1252"), "line 1: the text is not UTF-8"),
        ("version: 2\n", "format version 2.*Upgrade"),
        ("extends: config.yaml\n", "extends itself"),
        ("extends: cartpole/pop\n", "Did you mean 'cartpole/ppo'"),
        ("#" * 300_000, "larger than a config may be"),
        ("a: " + "[" * 5000, "too large"),
        (nested_aliases("[@, @, @, @, @, @, @, @]", 20), "too large"),
        (nested_aliases("[[[[@]]]]", 10), "too large"),
        ("a: &a [*a]\n", "too large"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_bad_files_are_refused_with_the_cause(text, message):
    with pytest.raises(ConfigError, match=message):
        load(text)


def test_merge_keys_may_be_overridden():
    assert parse_yaml("a: &a {x: 1, y: 1}\nb: &b {<<: *a, x: 2}\nc: {<<: *b}", "test")["c"] == {
        "x": 2,
        "y": 1,
    }


def test_a_schedule_is_replaced_whole_but_can_be_edited_by_a_dotted_key():
    config = load(
        "extends: paper-pong/dqn\n"
        "model:\n  epsilon: {start: 0.5, end: 0}\n  env_kwargs: {noop_max: 1}"
    )
    arguments = with_override(config, "model.epsilon.end", 0.1)["model"]["init_args"]
    assert arguments["epsilon"] == {"start": 0.5, "end": 0.1}
    assert arguments["env_kwargs"] == {"frame_stack": 1, "noop_max": 1}


@pytest.mark.parametrize("name", recipe_names())
def test_every_recipe_builds_a_module_that_acts(name):
    model = from_recipe(name)
    assert lit_drl.evaluate(model, 1, max_steps=2).lengths[0] in (1, 2)


@pytest.mark.parametrize("recipe", ["lunarlander/a2c", "lunarlander/trpo"])
def test_a_recipe_leaves_the_advantage_open(recipe):
    assert from_recipe(recipe, advantage="n_step").hparams.advantage == "n_step"


def test_rainbow_on_mountaincar_has_noise_only_if_it_is_described():
    assert not from_recipe("mountaincar/rainbow").noisy
    assert from_recipe("mountaincar/rainbow", noise_sigma=0.3).noisy
    assert from_recipe("mountaincar/rainbow", noise="independent").noisy
