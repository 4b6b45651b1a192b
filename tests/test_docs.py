"""The code in the docs and the notebooks runs."""

import json
import re
from pathlib import Path

import pytest

from lit_drl.cli.main import main
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *ROOT.glob("docs/*.md")]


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


def test_the_readme():
    assert run_blocks("README.md", with_tiny_budget)["action"] in (0, 1)


def test_your_own_environment():
    run_blocks("docs/environments.md")
    main(["fit", "--config", "corridor.yaml", "--trainer.logger", "false"])
    assert list(Path("runs").glob("*/best.ckpt"))


def test_your_lightning_project():
    assert type(run_blocks("docs/lightning.md")["model"]).__name__ == "AWR"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.usefixtures("mlflow_client")
@pytest.mark.filterwarnings("ignore:.*non-interactive")
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_on_a_tiny_budget_and_draws(path):
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    namespace = {"__name__": "notebook"}
    for cell in json.loads(path.read_text())["cells"]:
        if cell["cell_type"] == "code":
            assert cell["outputs"] == []
            exec(with_tiny_budget("".join(cell["source"])), namespace)
    assert plt.gcf().axes[0].has_data()
    plt.close("all")
