"""Stored data keeps opening: state folders as each release left them, some days into an experiment."""

import json
import shutil
from pathlib import Path

import pytest

STORED = Path(__file__).parents[1] / "formats/2/state"
FOURTH_DAY = 1_790_000_000 + 3 * 86_400


def test_a_released_folder_keeps_its_shares_its_experiment_and_its_open_decisions(start, tmp_path):
    shutil.copytree(STORED, tmp_path / "spdstream-state")
    server = start("run", "--config", STORED / "settings.toml")
    status = server.digested()
    assert status["ledger"]["decisions"] == 1050 - 644 == status["open_episodes"] + status["transitions"] - 644
    assert (status["rollout"]["learned"], status["rollout"]["salt"]) == (0.5, "spdstream")
    assert status["experiment"]["units"] == {"control": 102, "learned": 139, "explorer": 78}
    assert status["experiment"]["lift"] == pytest.approx(6.36291, rel=0.1) and status["experiment"]["moved"] == 81

    asked = {"state": {"idle": 55, "plan": "plus"}, "default": "none", "allowed": ["none", "coupon"]}
    for units, day in ((range(400), 0), (range(2), 1)):
        decisions = [asked | {"unit": unit, "time": FOURTH_DAY + 86_400 * day} for unit in units]
        server.http.post("/v1/decide", json=decisions).raise_for_status()
    server.http.post("/v1/outcomes", json={"unit": 399, "reward": 1000, "id": "o399-2", "time": FOURTH_DAY - 86_400})
    after = server.until(lambda: (found := server.digested())["transitions"] == 1050 and found)
    assert after["experiment"]["units"] == status["experiment"]["units"] and after["skipped"] == {"repeated": 1}
    assert after["total_reward"] == 6473 + after["ledger"]["reward"] and after["ledger"]["reward"] > 4000
    assert server.http.get("/v1/units/0").json()["decisions"][0]["state"]["plan"] == "basic"

    server.stop()
    server = start(
        "run", "--config", STORED / "settings.toml", "--features", "idle,plan,new", "--action-cost", "coupon=99"
    )
    server.until(lambda: server.policy().best({"idle": 55, "plan": "plus"}) == "none")
    assert server.digested()["transitions"] == 1050


def test_a_folder_with_a_ledger_keeps_its_records_its_void_its_erasure_and_its_policies(start, tmp_path, cli):
    stored = Path(__file__).parents[1] / "formats/3"
    shutil.copytree(stored / "state", tmp_path / "spdstream-state")
    server = start("run", "--config", stored / "settings.toml")
    status, then = server.digested(), json.loads((stored / "status.json").read_text())
    for part, figures in then.items():
        assert {name: status[part][name] for name in figures} == pytest.approx(figures)
    assert server.http.get("/v1/units/customer-3@example.com").status_code == 404
    story = server.http.get("/v1/units/customer-4@example.com").json()
    assert [one["void"] for one in story["decisions"]] == [False, False, True, False, False]
    assert "Version 2 is pinned" in cli("pin", 2, "--url", server.url)


@pytest.mark.parametrize(
    ("name", "transitions", "total"),
    [("4/rules", 386, 4029.25), ("4/upgraded", 1200, 13147), ("5/rules", 310, 3233.75)],
)
def test_a_folder_with_a_ledger_of_either_format_opens_whole(start, tmp_path, name, transitions, total):
    stored = Path(__file__).parents[1] / "formats" / name
    shutil.copytree(stored / "state", tmp_path / "spdstream-state")
    for _ in range(2):  # as it was stored, and as it was migrated
        server = start("run", "--config", stored / "settings.toml")
        status = server.digested()
        for part, figures in json.loads((stored / "status.json").read_text()).items():
            assert {name: status[part][name] for name in figures} == pytest.approx(figures, rel=1e-4)
        assert (status["transitions"], status["total_reward"], status["trouble"]) == (transitions, total, {})
        assert server.stop() == 0
