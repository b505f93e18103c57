"""Stored data keeps opening: a state folder as release 177367c left it, three days into an experiment."""

import shutil
from pathlib import Path

import pytest

STORED = Path(__file__).parents[1] / "formats/2/state"
FOURTH_DAY = 1_790_000_000 + 3 * 86_400


def test_a_released_folder_keeps_its_shares_its_experiment_and_its_open_decisions(start, tmp_path):
    shutil.copytree(STORED, tmp_path / "spdstream-state")
    server = start("run", "--config", STORED / "settings.toml")
    status = server.status()
    assert (status["transitions"], status["total_reward"], status["open_episodes"]) == (644, 6473, 467)
    assert (status["rollout"]["learned"], status["rollout"]["salt"]) == (0.5, "spdstream")
    assert status["experiment"]["units"] == {"control": 102, "learned": 139, "explorer": 78}
    assert status["experiment"]["lift"] == pytest.approx(6.36291)

    asked = {"state": {"idle": 55, "plan": "plus"}, "default": "none", "allowed": ["none", "coupon"]}
    for units, day in ((range(400), 0), (range(2), 1)):
        decisions = [asked | {"unit": unit, "time": FOURTH_DAY + 86_400 * day} for unit in units]
        server.http.post("/v1/decide", json=decisions).raise_for_status()
    server.until(lambda: server.status()["transitions"] == 1050)
    assert server.status()["experiment"]["units"] == status["experiment"]["units"]
