"""How a study is laid out in MLflow: one experiment, with a run for each seed and the report."""

import json
from dataclasses import dataclass, field
from typing import Any

from lit_drl.errors import ConfigError, refuse_newer_format
from lit_drl.studies.definition import Baseline, Study, Variant
from lit_drl.tracking import store

FORMAT_VERSION = 1


def run_name(variant: str, seed: int) -> str:
    return f"{variant}, seed {seed}"


@dataclass(frozen=True)
class Plan:
    """What the report covers. The report's run holds it, so the study's file is not needed."""

    name: str
    seeds: list[int]
    variants: dict[str, str]  # fingerprints by name, in the file's order
    threshold: float | None
    baselines: dict[str, str] = field(default_factory=dict)  # as `variants`

    @classmethod
    def of(cls, study: Study) -> "Plan":
        variants = {variant.name: variant.fingerprint for variant in study.variants}
        baselines = {baseline.name: baseline.fingerprint for baseline in study.baselines}
        return cls(study.name, study.seeds, variants, study.threshold, baselines)


class Records:
    def __init__(self, client: Any, name: str, *, create: bool) -> None:
        self.client, self.name = client, name
        if not create and client.get_experiment_by_name(name) is None:
            raise ConfigError(f"The tracking store has no study {name!r}. Run it first.")
        self.experiment_id = store.experiment_id(client, name)

    def runs(self) -> dict[tuple[str, int], Any]:
        """The newest run of each fingerprint and seed."""
        found = self._search("tags.fingerprint != ''")
        return {(run.data.tags["fingerprint"], int(run.data.tags["seed"])): run for run in found}

    def new_run(self, variant: Variant | Baseline, seed: int, parent: str | None = None) -> str:
        tags = {"variant": variant.name, "seed": str(seed), "fingerprint": variant.fingerprint}
        return self.create(run_name(variant.name, seed), tags, parent)

    def create(self, name: str, tags: dict[str, str], parent: str | None = None) -> str:
        tags = store.version_tags() | tags | ({"mlflow.parentRunId": parent} if parent else {})
        return str(self.client.create_run(self.experiment_id, tags=tags, run_name=name).info.run_id)

    @property
    def link(self) -> str:
        return store.ui_hint(self.client.tracking_uri, self.experiment_id)

    def mark_failed(self, run_id: str, reason: str) -> None:
        if store.is_deleted(self.client, run_id):
            return
        self.client.set_tag(run_id, "error", reason[:2000])
        self.client.set_terminated(run_id, "FAILED")

    def save_plan(self, study: Study) -> None:
        from mlflow.entities import RunTag

        if self.report_run() is None:
            tags = {"study.format_version": str(FORMAT_VERSION)}
            self.client.create_run(self.experiment_id, tags=tags, run_name="report")
        # A tag for each variant, since one tag holds only a few thousand characters.
        values: dict[str, Any] = {"plan": [study.seeds, study.threshold, len(study.variants)]} | {
            f"variant.{index}": [variant.name, variant.fingerprint]
            for index, variant in enumerate(study.variants)
        }
        values["baselines"] = [[each.name, each.fingerprint] for each in study.baselines]
        run_id = self.report_run().info.run_id
        entities = [RunTag(f"study.{key}", json.dumps(value)) for key, value in values.items()]
        self.client.log_batch(run_id, tags=entities)
        self.client.set_terminated(run_id)

    def plan(self) -> Plan:
        run = self.report_run()
        if run is None:
            raise ConfigError(f"The MLflow experiment {self.name!r} is not a study.")
        tags = run.data.tags
        seeds, threshold, count = json.loads(tags["study.plan"])
        variants = dict(json.loads(tags[f"study.variant.{index}"]) for index in range(count))
        baselines = dict(json.loads(tags.get("study.baselines", "[]")))
        return Plan(self.name, seeds, variants, threshold, baselines)

    def report_run(self) -> Any:
        run = next(iter(self._search("tags.`study.format_version` != ''")), None)
        if run:
            version = int(run.data.tags["study.format_version"])
            refuse_newer_format(f"The study {self.name!r}", version, FORMAT_VERSION)
        return run

    def _search(self, condition: str) -> list[Any]:
        found, token = [], None
        while True:
            page = self.client.search_runs(
                [self.experiment_id], condition, order_by=["start_time ASC"], page_token=token
            )
            found += page
            if not (token := page.token):
                return found
