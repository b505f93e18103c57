import shlex
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

from spdstream.cli.main import cli


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Writes each keyword's columns as NAME.csv, and runs a line in this process. Gives all that it said."""
    monkeypatch.chdir(tmp_path)

    def run(line, **tables):
        for name, columns in tables.items():
            pd.DataFrame(columns).to_csv(Path(f"{name}.csv"), index=False)
        result = CliRunner().invoke(cli, shlex.split(line))
        assert result.exception is None or isinstance(result.exception, ValueError), result.exc_info
        run.out, run.warnings, run.error = result.stdout, result.stderr, str(result.exception or "")
        return run.out + run.warnings + run.error

    return run
