import json
import re
from pathlib import Path

import pytest

from spdstream.data.units import unit_text
from spdstream.deciding.arms import point_of
from tests.clients.vectors import decided, decider_for, reported

VECTORS = json.loads((Path(__file__).parents[2] / "clients/vectors.json").read_text())


def check(case, work):
    if "refused" in case:
        with pytest.raises(ValueError, match=re.escape(case["refused"])):
            work()
        return
    found = work()
    for part in case.keys() - {"ask"}:
        for name, wanted in case[part].items():
            value = found[part].get(name)
            assert value == (pytest.approx(wanted, abs=1e-12) if "probabilit" in name else wanted), (case, name)
            assert isinstance(value, bool) == isinstance(wanted, bool), (case, name)


def test_points():
    for salt, unit, point in VECTORS["points"]:
        assert point_of(salt, unit_text(unit)) == point


@pytest.mark.parametrize("group", VECTORS["decisions"], ids=lambda group: group["about"])
def test_decisions(group):
    decider = decider_for(VECTORS["policies"].get(group["policy"]), group["rollout"])
    for case in group["cases"] * 2:  # the second time, from prepared draws
        ask = VECTORS["usual"] | group["ask"] | case.get("ask", {})
        check(case, lambda ask=ask: decided(decider, ask))


def test_outcomes():
    for case in VECTORS["outcomes"]:
        check(case, lambda case=case: reported(case["ask"]))
