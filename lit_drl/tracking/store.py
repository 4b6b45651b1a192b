"""Opening an MLflow tracking store."""

import logging
import os
import platform
import ssl
import urllib.error
import urllib.request
from contextlib import AbstractContextManager, nullcontext
from importlib.metadata import version
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from filelock import FileLock

from lit_drl.errors import ConfigError
from lit_drl.version import __version__

SQLITE = "sqlite:///"
DEFAULT_URI = f"{SQLITE}mlflow.db"
SERVER_TIMEOUT = 4
_LIBRARIES = ("torch", "lightning", "torchrl", "tensordict", "gymnasium", "ale-py", "mlflow")

# Each holds only if the user has not set it. MLflow's own retries would last for minutes.
_ENVIRONMENT = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "15",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
}


def resolve_uri(uri: str | None = None) -> str:
    """The URI given, or MLFLOW_TRACKING_URI, or mlflow.db here. A SQLite path becomes absolute."""
    uri = uri or os.environ.get("MLFLOW_TRACKING_URI") or DEFAULT_URI
    path = sqlite_path(uri)
    return f"{SQLITE}{path.resolve().as_posix()}" if path else uri


def sqlite_path(uri: str) -> Path | None:
    return Path(uri.removeprefix(SQLITE)) if uri.startswith(SQLITE) else None


def without_password(uri: str) -> str:
    parts = urlsplit(uri)
    return uri.replace(parts.netloc, parts.netloc.rpartition("@")[2], 1) if parts.netloc else uri


def open_store(uri: str) -> Any:
    """An MlflowClient. Fails within seconds if the store cannot be reached."""
    for name, value in _ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    if uri.startswith(("http://", "https://")):
        _require_server(without_password(uri))
    from mlflow import MlflowClient  # after the environment, which it reads on import

    logging.getLogger("mlflow.store.db.utils").setLevel(logging.WARNING)
    try:
        with _lock(uri):
            return MlflowClient(uri)
    except Exception as error:
        raise unusable(uri, error) from None


def experiment_id(client: Any, name: str) -> str:
    """Of the experiment with this name, which is made if need be."""
    from mlflow.exceptions import MlflowException

    if client.get_experiment_by_name(name) is None:
        # The tag marks it as model training, not as an experiment on language models.
        tags = {"mlflow.experimentKind": "custom_model_development"}
        try:
            client.create_experiment(name, tags=tags)
        except MlflowException:
            if client.get_experiment_by_name(name) is None:  # else another run was quicker
                raise
    experiment = client.get_experiment_by_name(name)
    if experiment.lifecycle_stage == "deleted":
        raise ConfigError(
            f"The MLflow experiment {name!r} was deleted. Choose another name, or run: "
            f"mlflow experiments restore --experiment-id {experiment.experiment_id}"
        )
    return str(experiment.experiment_id)


def version_tags() -> dict[str, str]:
    versions = {name: version(name) for name in _LIBRARIES}
    versions |= {"lit_drl": __version__, "python": platform.python_version()}
    return {f"version.{name}": number for name, number in versions.items()}


def ui_hint(uri: str) -> str:
    if uri.startswith(("http://", "https://")):
        return without_password(uri)
    if uri == resolve_uri(DEFAULT_URI):
        return "run `mlflow ui` in this folder, then open http://127.0.0.1:5000"
    return f"run `mlflow ui --backend-store-uri '{without_password(uri)}'`"


def unusable(uri: str, error: Exception) -> ConfigError:
    shown = without_password(uri)
    reason = (str(error).replace(uri, shown).splitlines() or [type(error).__name__])[0][:200]
    return ConfigError(
        f"Cannot use the MLflow store at {shown}: {reason}. Start it, correct MLFLOW_TRACKING_URI "
        f"or run.tracking_uri, or unset them to track to {DEFAULT_URI}."
    )


def _lock(uri: str) -> AbstractContextManager[Any]:
    """Runs that start together on a new file would race to create its tables."""
    path = sqlite_path(uri)
    return FileLock(f"{path}.lock") if path else nullcontext()


def _require_server(uri: str) -> None:
    try:
        urllib.request.urlopen(f"{uri.rstrip('/')}/health", timeout=SERVER_TIMEOUT).close()
    except urllib.error.HTTPError:
        pass  # it answered; MLflow's client holds the credentials
    except Exception as error:
        reason = getattr(error, "reason", error)
        if not isinstance(reason, ssl.SSLError):  # and the certificates
            raise unusable(uri, reason) from None
