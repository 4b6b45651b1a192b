"""Opening an MLflow tracking store."""

import errno
import logging
import os
import platform
import re
import shlex
import ssl
import urllib.error
import urllib.request
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from filelock import FileLock

from lit_drl.errors import ConfigError
from lit_drl.version import __version__

SQLITE = "sqlite:///"
DEFAULT_URI = f"{SQLITE}mlflow.db"
VARIABLE = "MLFLOW_TRACKING_URI"
SERVER_TIMEOUT = 4
_LIBRARIES = ("torch", "lightning", "torchrl", "tensordict", "gymnasium", "ale-py", "mlflow")

# Defaults, which the user's own values override. MLflow's own retries would last for minutes.
_ENVIRONMENT = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "15",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
}


class StoreError(ConfigError):
    reason: str


def resolve_uri(uri: str | None = None) -> str:
    """The URI given, or MLFLOW_TRACKING_URI, or mlflow.db here. A SQLite path becomes absolute."""
    uri = uri or os.environ.get(VARIABLE) or DEFAULT_URI
    path = sqlite_path(uri)
    return f"{SQLITE}{path.resolve().as_posix()}" if path else uri


def origin_of(given: str | None) -> str:
    """Where `resolve_uri` takes the URI from."""
    if given:
        return "the tracking_uri that you gave"
    return VARIABLE if os.environ.get(VARIABLE) else "the default"


def for_a_run(
    given: str | None, stored: str | None, kept_in: str, *, follow_variable: bool = True
) -> tuple[str, str]:
    """A run's URI and its origin: the stored one, unless another is given or its file is gone."""
    variable = os.environ.get(VARIABLE)
    # A stored URI lacks any password, which the variable may hold.
    by_variable = variable and (follow_variable or without_password(variable) == stored)
    path = sqlite_path(stored or "")
    if given or by_variable or not stored or (path and not path.exists()):
        return resolve_uri(given), origin_of(given)
    return resolve_uri(stored), kept_in


def is_server(uri: str) -> bool:
    return uri.startswith(("http://", "https://"))


def sqlite_path(uri: str) -> Path | None:
    return Path(uri.removeprefix(SQLITE)) if uri.startswith(SQLITE) else None


def without_password(uri: str) -> str:
    parts = urlsplit(uri)
    return uri.replace(parts.netloc, parts.netloc.rpartition("@")[2], 1) if parts.netloc else uri


def set_default_environment() -> None:
    """Call this before importing MLflow, which reads its variables on import."""
    for name, value in _ENVIRONMENT.items():
        os.environ.setdefault(name, value)


def open_store(uri: str, origin: str | None = None) -> Any:
    """An MlflowClient. Fails within seconds if the store cannot be reached."""
    set_default_environment()
    if is_server(uri):
        _require_server(without_password(uri), origin)
    from mlflow import MlflowClient

    # It prints each database error with all its rows and a traceback, and then raises it too.
    logging.getLogger("mlflow.store.db.utils").setLevel(logging.CRITICAL)
    try:
        with _lock(uri):
            return MlflowClient(uri)
    except Exception as error:
        raise unusable(uri, error, origin) from None


def experiment_id(client: Any, name: str) -> str:
    """The id of the experiment with this name, which is created if it does not exist."""
    from mlflow.exceptions import MlflowException

    if client.get_experiment_by_name(name) is None:
        # The tag marks it as model training, not as an experiment on language models.
        tags = {"mlflow.experimentKind": "custom_model_development"}
        try:
            client.create_experiment(name, tags=tags)
        except MlflowException:
            if client.get_experiment_by_name(name) is None:  # or else another run created it
                raise
    experiment = client.get_experiment_by_name(name)
    if experiment.lifecycle_stage == "deleted":
        raise ConfigError(
            f"The MLflow experiment {name!r} was deleted. Choose another name, or run: "
            f"mlflow experiments restore --experiment-id {experiment.experiment_id}"
        )
    return str(experiment.experiment_id)


def find_run(client: Any, run_id: str) -> Any:
    """None if the store has no such run."""
    from mlflow.exceptions import MlflowException

    try:
        return client.get_run(run_id)
    except MlflowException as error:
        if error.error_code != "RESOURCE_DOES_NOT_EXIST":
            raise
        return None


def is_deleted(client: Any, run_id: str) -> bool:
    """Whether the run was deleted in the UI, or permanently by `mlflow gc`."""
    run = find_run(client, run_id)
    return run is None or run.info.lifecycle_stage == "deleted"


@cache
def version_tags() -> dict[str, str]:
    versions = {name: version(name) for name in _LIBRARIES}
    versions |= {"lit_drl": __version__, "python": platform.python_version()}
    return {f"version.{name}": number for name, number in versions.items()}


def ui_hint(uri: str, experiment_id: str | None = None, run_id: str | None = None) -> str:
    """How to open a run, or else an experiment's runs. By default the UI opens on traces."""
    page = ""
    if experiment_id is not None:
        run = "" if run_id is None else f"/{run_id}"
        page = f"/#/experiments/{experiment_id}/runs{run}?workflowType=machine_learning"
    if is_server(uri):
        return without_password(uri).rstrip("/") + page
    if uri.startswith("databricks"):
        return f"in your Databricks workspace, the experiment {experiment_id}"
    flag = f" --backend-store-uri {shlex.quote(without_password(uri))}"
    command = "mlflow ui" + ("" if uri == resolve_uri(DEFAULT_URI) else flag)
    return f"run `{command}` here, then open http://127.0.0.1:5000{page}"


def first_line(error: BaseException) -> str:
    line = (str(error).strip().splitlines() or [type(error).__name__])[0]
    return re.sub(r"://[^/\s]*@", "://", line)[:200].rstrip(".")


def is_disk_full(error: BaseException | None) -> bool:
    if error is None:
        return False
    is_full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
    return is_full or "disk is full" in str(error) or is_disk_full(error.__context__)


def unusable(uri: str, error: Exception, origin: str | None = None) -> StoreError:
    """The error for a store that cannot be used, with advice that fits the cause."""
    reason, origin = first_line(error), origin or origin_of(None if uri == resolve_uri() else uri)
    if is_disk_full(error):
        reason, advice = "the disk is full", "Make room on it."
    elif re.search(r"\b401\b|UNAUTHENTICATED|not authenticated", str(error)):
        reason = "it needs a valid user name and password"
        advice = "Set MLFLOW_TRACKING_USERNAME and MLFLOW_TRACKING_PASSWORD."
    else:
        remedy = "Start it" if is_server(uri) else "Repair it"
        advice = f"{remedy}, or " + (
            f"correct or unset {VARIABLE}." if origin == VARIABLE else "give another tracking_uri."
        )
    failure = StoreError(
        f"Cannot use the MLflow store at {without_password(uri)}, from {origin}: {reason}. {advice}"
    )
    failure.reason = reason
    return failure


def _lock(uri: str) -> AbstractContextManager[Any]:
    """Runs that start together on a new file would race to create its tables."""
    path = sqlite_path(uri)
    return FileLock(f"{path}.lock") if path else nullcontext()


def _require_server(uri: str, origin: str | None) -> None:
    try:
        urllib.request.urlopen(f"{uri.rstrip('/')}/health", timeout=SERVER_TIMEOUT).close()
    except urllib.error.HTTPError:
        pass  # it answered, and only MLflow's client holds the credentials
    except Exception as error:
        reason = getattr(error, "reason", error)
        if not isinstance(reason, ssl.SSLError):  # MLflow's client holds the certificates too
            raise unusable(uri, reason, origin) from None
