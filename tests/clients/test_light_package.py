"""The wheel of spdstream-client, where nothing but its declared dependencies can be imported."""

import re
import subprocess
import sys
import tarfile
import tomllib
import zipfile
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from spdstream import Policy
from spdstream.policy.snapshot import Rollout

ROOT = Path(__file__).parents[2]
STORED = sorted((ROOT / "tests/formats").glob("*/policy.json"))
STATE = {"stock": 3, "region": "north", "idle": 55}


def with_dependencies(requirements, extra=""):
    for requirement in map(Requirement, requirements):
        if requirement.marker is None or requirement.marker.evaluate({"extra": extra}):
            yield (found := metadata.distribution(requirement.name))
            yield from with_dependencies(found.requires or ())


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder]
    subprocess.run(build, cwd=ROOT / "clients/python", check=True)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        wheel.extractall(folder)
    (own,) = metadata.distributions(path=[str(folder)])
    for needed in with_dependencies(own.requires, "openfeature"):
        for name in {file.parts[0] for file in needed.files} - {"..", "__pycache__"}:
            if not (folder / name).exists():
                (folder / name).symlink_to(needed.locate_file(name))
    return folder


def run_alone(site, script, *arguments):
    command = [sys.executable, "-S", "-E", "-c", script, *arguments]  # sees only the standard library and its folder
    return subprocess.check_output(command, cwd=site, text=True).splitlines()


def test_it_is_small_and_has_the_version_of_the_whole(site):
    files = (file for top in site.iterdir() for file in top.resolve().rglob("*") if file.is_file())
    assert sum(file.stat().st_size for file in files) < 20e6 and not (site / "numpy").exists()
    light, whole = (tomllib.loads((ROOT / f / "pyproject.toml").read_text())["project"] for f in ("clients/python", ""))
    assert light["version"] == whole["version"] and set(light["dependencies"]) <= set(whole["dependencies"])


def test_it_reads_snapshots_of_every_format_and_says_what_it_lacks(site, tmp_path):
    script = f"""
import sys, spdstream
for path in sys.argv[2:]:
    spdstream.Policy.load(path).save(sys.argv[1])
    print(spdstream.Policy.load(sys.argv[1]).probabilities({STATE}))
try:
    from spdstream import SPD
except ImportError as error:
    print(error)
"""
    *answers, error = run_alone(site, script, tmp_path / "copy.json", *STORED)
    assert answers == [str(Policy.load(path).probabilities(STATE)) for path in STORED]
    assert len(answers) >= 2 and error.startswith("SPD is not part of spdstream-client")


def test_it_runs_the_manuals_example_of_openfeature(site, receiver):
    receiver.host.serve(Policy.load(STORED[0]).amended(recipe={"fields": ["plan"]}, rollout=Rollout(1, 0)))
    example = re.search(r"```python\n(from openfeature.*?)```", (ROOT / "docs/clients.md").read_text(), re.DOTALL)[1]
    assert run_alone(site, example.replace("http://127.0.0.1:8000", receiver.url)) == ["nothing"]
    assert [record["spdstream"] for record in receiver.records] == ["decision", "outcome"]


def test_its_link_to_the_source_takes_nothing_out_of_the_whole_products_sdist(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "sdist", "-d", tmp_path], cwd=ROOT, check=True)
    with tarfile.open(next(tmp_path.glob("*.tar.gz"))) as archive:
        assert "spdstream/client.py" in [name.partition("/")[2] for name in archive.getnames()]
