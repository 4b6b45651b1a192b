"""A real Ray cluster of two nodes that can reach nothing but loopback."""

import os
import secrets
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil

from tests.helpers import ROOT, free_port


def in_a_network_of_its_own(*arguments):
    """Run Python there. Its processes end with it, since they have a namespace too."""
    spaces = [
        "--user",
        "--map-root-user",
        "--net",
        "--pid",
        "--fork",
        "--mount-proc",
        "--kill-child",
    ]
    script = 'ip link set lo up && "$@"'
    with tempfile.TemporaryDirectory(prefix="r") as home:  # short, for Ray's sockets
        # Without this file Ray asks the clouds' metadata addresses, even with statistics off.
        Path(home, "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
        variables = {
            "HOME": home,
            "RAY_TMPDIR": home,
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_health_check_period_ms": "1000",
            "PYTHONPATH": str(ROOT),
        }
        own = {key: value for key, value in os.environ.items() if "proxy" not in key.lower()}
        command = ["unshare", *spaces, "sh", "-c", script, "sh", sys.executable, *arguments]
        subprocess.run(command, env=own | variables, check=True, timeout=900)


class Cluster:
    def __init__(self, cpus=(1, 1)):
        assert list(psutil.net_if_addrs()) == ["lo"] or not any(
            stats.isup for name, stats in psutil.net_if_stats().items() if name != "lo"
        ), "Start it inside in_a_network_of_its_own."
        port = free_port()
        # Ray would replace 127.0.0.1 with an address that it finds by a route to the internet.
        self.address, self.nodes = f"127.0.0.2:{port}", []
        self._folder = tempfile.mkdtemp()  # a node has none of the user's files
        head = ["--head", f"--port={port}", "--include-dashboard=false", "--disable-usage-stats"]
        for index, count in enumerate(cpus):
            self._start([f"--address={self.address}"] if index else head, count)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for index in range(len(self.nodes)):
            self.kill(index)
        shutil.rmtree(self._folder)

    def kill(self, index):
        with suppress(psutil.NoSuchProcess):
            node = psutil.Process(self.nodes[index].pid)
            for process in [node, *node.children(recursive=True)]:
                with suppress(psutil.NoSuchProcess):
                    process.send_signal(signal.SIGKILL)
        self.nodes[index].wait()

    def _start(self, role, cpus):
        ray = Path(sys.executable).with_name("ray")
        host = f"--node-ip-address=127.0.0.{2 + len(self.nodes)}"
        sizes = [f"--num-cpus={cpus}", "--num-gpus=0", "--object-store-memory=100000000"]
        node = subprocess.Popen(
            [ray, "start", "--block", host, *sizes, *role],
            cwd=self._folder,
            env=os.environ | {"PYTHONUNBUFFERED": "1"},
            stdout=subprocess.PIPE,
            text=True,
        )
        self.nodes.append(node)
        assert any("--block" in line for line in node.stdout), "Ray did not start."
