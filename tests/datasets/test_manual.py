from lit_drl.datasets.opening import open_dataset
from tests.test_docs import run_blocks


def test_the_page_runs_and_its_datasets_agree():
    names = run_blocks("docs/datasets.md")
    assert names["logged"].returns.tolist() == [-3, -0.5]
    assert open_dataset("heater.yaml").fingerprint == names["logged"].fingerprint
    assert names["loaded"].fingerprint == names["recorded"].fingerprint
