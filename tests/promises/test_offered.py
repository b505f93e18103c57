"""Programs keep working: what the manual of release 9579635 showed is still there."""

import json
from pathlib import Path

from tests.promises import offered

RELEASED = json.loads((Path(__file__).parents[1] / "formats/3/offered.json").read_text())


def test_every_released_flag_and_python_name_is_still_offered():
    assert set(RELEASED["flags"]) - set(offered.flags()) == set()
    assert set(RELEASED["python"]) - set(offered.python()) == set()


def test_every_released_route_status_field_and_metric_is_still_offered(start):
    for kind, names in offered.served(start("run")).items():
        assert set(RELEASED[kind]) - set(names) == set()
