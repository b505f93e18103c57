"""What is said and declared about installing."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

from spdstream.ledger.spark_join import for_spark

ROOT = Path(__file__).parents[2]
# Options and other packages may come first, but ours is not part of a path.
BY_NAME = re.compile(
    r"\b(pip[3x]?|uv|uv tool|poetry|conda|npm|pnpm|yarn|bun) (install|add|i)( [-\w.=]+)*?"
    r" \\?['\"]?spdstream(-client)?(?![-\w/])"
)


def test_nothing_installs_our_packages_by_name_as_no_registry_has_them():
    for command in ("pip install -U 'NAME[spark]'", "npm i NAME-client", "uv add httpx NAME"):
        assert BY_NAME.search(command.replace("NAME", "spdstream"))
    names = subprocess.check_output(["git", "ls-files", "-z"], cwd=ROOT, text=True).split("\0")
    texts = {name: (ROOT / name).read_text(errors="replace") for name in names if (ROOT / name).is_file()}
    assert "docs/clients.md" in texts
    assert [name for name, text in texts.items() if BY_NAME.search(text)] == []


def test_no_sqlglot_is_allowed_that_leaves_duckdbs_functions_in_a_query_for_spark():
    needed = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    (versions,) = (one.specifier for one in needed if one.name == "sqlglot")
    assert list(versions.filter(["27.0", "27.1", "27.3"])) == []
    assert "ARRAY_CONTAINS" in for_spark("SELECT list_contains(guards, name) FROM names")


def test_watching_for_drift_leaves_river_whole():
    script = """
from spdstream.forecast.drift import DriftWatch
DriftWatch(print)
import river.drift.adwin
river.drift.adwin.ADWIN
"""
    subprocess.run([sys.executable, "-c", script], check=True)
