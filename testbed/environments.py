"""A virtual environment that holds just what a wheel declares, made without the network."""

import subprocess
import sys
import sysconfig
import venv
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name


def with_declared_dependencies(wheel, folder):
    """Installs the wheel, and links this environment's copy of all that it requires. Returns the programs' folder."""
    venv.create(folder, symlinks=True)
    install = ["--python", folder / "bin/python", "install", "--quiet", "--no-deps", wheel]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True)
    site = Path(sysconfig.get_path("purelib", "venv", {"base": folder}))
    (own,) = metadata.distributions(path=[str(site)])
    for needed in _required_by(own):
        for top in {file.parts[0] for file in needed.files} - {"..", "__pycache__"}:
            if not (site / top).exists():
                (site / top).symlink_to(needed.locate_file(top))
    return folder / "bin"


def _required_by(distribution):
    found, waiting = {}, [(distribution, "")]
    for owner, extra in waiting:
        for requirement in map(Requirement, owner.requires or ()):
            if requirement.marker is None or requirement.marker.evaluate({"extra": extra}):
                for key in ((canonicalize_name(requirement.name), wanted) for wanted in ("", *requirement.extras)):
                    if key not in found:
                        found[key] = metadata.distribution(requirement.name)
                        waiting.append((found[key], key[1]))
    return found.values()
