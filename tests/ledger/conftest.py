import re
import shlex
from pathlib import Path

import pytest

from testbed.shop import Shop

DOCS = Path(__file__).parents[2] / "docs"


@pytest.fixture
def shop(start):
    """A shop on a new service with these flags. Its states are labels of a table, which is learned at once."""
    return lambda *flags, **options: Shop(start, "--state", "basket", "--bin", "basket=25", *flags, **options)


@pytest.fixture
def recipe(cli):
    """Runs the commands under a heading of the runbook, and returns what each printed."""

    def run(heading, server, only=slice(None)):
        section = (DOCS / "runbook.md").read_text().partition(f"### {heading}\n")[2].partition("\n#")[0]
        lines = re.findall(r"^spdstream (?!run).*", section, re.M)[only]
        assert lines
        return [cli(*shlex.split(line, comments=True)[1:], "--url", server.url) for line in lines]

    return run
