"""MLflow's own server, on loopback and on the default store here."""

import logging
import os
import socket
from pathlib import Path

from werkzeug.serving import make_server

from lit_drl.tracking import store
from tests.helpers import free_port, in_a_process, wait_until

USER, PASSWORD = "admin", "a-password-for-tests"
AUTHENTICATION = f"""
[mlflow]
default_permission = READ
database_uri = sqlite:///users.db
admin_username = {USER}
admin_password = {PASSWORD}
authorization_function = mlflow.server.auth:authenticate_request_basic_auth
auth_cache_ttl_seconds = 60
"""


def serve(port, authenticates):
    os.environ["_MLFLOW_SERVER_FILE_STORE"] = store.resolve_uri(store.DEFAULT_URI)
    os.environ["_MLFLOW_SERVER_ARTIFACT_ROOT"] = "mlflow-artifacts:/"
    os.environ["_MLFLOW_SERVER_ARTIFACT_DESTINATION"] = os.path.abspath("artifacts")
    os.environ["_MLFLOW_SERVER_SERVE_ARTIFACTS"] = "true"
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    from mlflow.server import app

    if authenticates:
        Path("auth.ini").write_text(AUTHENTICATION)
        os.environ["MLFLOW_AUTH_CONFIG_PATH"] = os.path.abspath("auth.ini")
        os.environ["MLFLOW_FLASK_SERVER_SECRET_KEY"] = "a-key-for-tests"
        from mlflow.server.auth import create_app

        app = create_app(app)
    make_server("127.0.0.1", port, app).serve_forever()


class Server:
    def __init__(self, authenticates=False):
        self.port, self.authenticates = free_port(), authenticates
        self.uri = f"http://127.0.0.1:{self.port}"

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        self.process = in_a_process(serve, self.port, self.authenticates)
        wait_until(self._listens)

    def stop(self):
        self.process.kill()
        self.process.join()

    def _listens(self):
        assert self.process.is_alive()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0
