"""The code in the docs and the notebooks runs."""

import json
import re
from functools import partial
from pathlib import Path

import pytest

import lit_drl
from lit_drl.cli.main import main
from lit_drl.examples import battery
from lit_drl.studies.baselines import import_policy
from lit_drl.studies.definition import Study
from lit_drl.studies.dry_run import built
from lit_drl.tuning.definition import Search
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
NOTEBOOKS = pytest.mark.parametrize(
    "path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem
)


def run_blocks(page, edit=lambda code: code):
    """A block whose first line names a file is saved under that name. Other Python is run."""
    namespace = {"__name__": "page"}
    for language, code in re.findall(
        r"```(python|yaml)\n(.*?)```", (ROOT / page).read_text(), re.S
    ):
        if named := re.match(r"# (\S+\.\w+)\n", code):
            Path(named[1]).write_text(code)
        elif language == "python":
            exec(edit(code), namespace)
    return namespace


def with_tiny_budget(code):
    return re.sub(r"(?i)(timesteps ?= ?)[\d_]+", r"\g<1>400", code)


@pytest.fixture
def _tiny_recipes(monkeypatch):
    monkeypatch.setattr("lit_drl.from_recipe", partial(lit_drl.from_recipe, total_timesteps=400))


@pytest.mark.usefixtures("_tiny_recipes")
def test_the_readme():
    assert run_blocks("README.md", with_tiny_budget)["action"] in (0, 1)


def test_tracking_from_python(mlflow_client):
    logger = run_blocks("docs/tracking.md", with_tiny_budget)["logger"]
    assert "val/return" in mlflow_client.get_run(logger.run_id).data.metrics


@pytest.mark.usefixtures("_tiny_recipes")
@pytest.mark.parametrize(
    "page",
    [
        "getting-started",
        "from-stable-baselines3",
        "memory",
        "nested-spaces",
        "examples",
        "fine-tuning",
        "several-agents",
        "batched-simulators",
    ],
)
def test_a_page_trains_an_agent(page):
    assert run_blocks(f"docs/{page}.md", with_tiny_budget)["model"].timesteps >= 400


def test_from_logs_to_a_deployed_policy(monkeypatch):
    def briefly(code):
        return re.sub(r"(updates|days)=[\d_]+", r"\g<1>=20", with_tiny_budget(code))

    monkeypatch.setattr("lit_drl.evaluation.estimate.UPDATES_OF_THE_LOGGED_POLICY", 20)
    names = run_blocks("docs/offline.md", briefly)
    assert names["action"] in (0, 1, 2)
    assert (names["tuned"].policy_warmup, names["helped"].timesteps >= 400) == (40, True)


def test_the_study_files():
    run_blocks("docs/studies.md")
    study = Study.read("battery.yaml")
    assert [type(built(variant)).__name__ for variant in study.variants] == ["PPO", "SAC"]
    assert [import_policy(each) for each in study.baselines] == [battery.rule, "random"]


def test_the_search_file():
    run_blocks("docs/tuning.md")
    assert Search.read("lander.yaml", None, {}).budget == 200_000


def test_your_own_environment():
    run_blocks("docs/environments.md")
    main(["fit", "--config", "corridor.yaml", "--trainer.logger", "false"])
    assert list(Path("runs").glob("*/best.ckpt"))


def test_your_lightning_project():
    assert run_blocks("docs/lightning.md")["model"].dueling


def test_your_own_algorithm():
    assert {"AWR", "DDPG", "AuxiliaryDQN", "CuriousPPO"} <= run_blocks(
        "docs/own-algorithm.md"
    ).keys()
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/own-algorithm.md").read_text(), re.S)
    assert max(block.count("\n") for block in blocks) < 40


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def assert_drawn_and_quiet(notebook):
    outputs = [output for cell in notebook["cells"] for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert [each for each in outputs if each.get("name") == "stderr" or "ename" in each] == []


@NOTEBOOKS
def test_a_notebook_keeps_its_plots_and_no_noise(path):
    assert_drawn_and_quiet(json.loads(path.read_text()))


@pytest.mark.slow
@NOTEBOOKS
def test_a_notebook_runs_in_a_kernel(path):
    import nbclient
    import nbformat

    assert_drawn_and_quiet(nbclient.execute(nbformat.read(path, 4)))
