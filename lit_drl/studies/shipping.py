"""Gathering the user's own modules, which a cluster's nodes do not have."""

import re
import shutil
import site
import sys
import sysconfig
from pathlib import Path

from lit_drl.config.recipes import Config

_LEFT_OUT = shutil.ignore_patterns(".*", "__pycache__", "*.ckpt", "*.ckpt.replay", "mlflow.db*")


def gather_modules(configs: list[Config], into: Path) -> None:
    """Call it after building the configs, so that what they need has been imported.

    It copies the modules that are not installed, if a config names them or they are in the working
    folder.
    """
    named, here = set(re.findall(r"['\"](\w+)[.:]", repr(configs))), Path.cwd()
    installed = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")]
    for path in here.glob("*.py"):  # also those that are imported only inside a function
        shutil.copyfile(path, into / path.name)
    for name, module in list(sys.modules.items()):
        if "." in name or name in ("lit_drl", "__main__"):
            continue
        attributes = getattr(module, "__dict__", {})
        for place in filter(None, attributes.get("__path__") or [attributes.get("__file__")]):
            path = Path(place).absolute()
            is_installed = any(map(path.is_relative_to, installed))
            if is_installed or not (name in named or path.parent == here):
                continue
            if path.is_dir():
                shutil.copytree(path, into / name, ignore=_LEFT_OUT, dirs_exist_ok=True)
            elif path.is_file():
                shutil.copyfile(path, into / path.name)
