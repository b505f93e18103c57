import threading

import httpx
import pytest

from spdstream.cli import settings
from spdstream.cli.commands.run import assembled
from spdstream.service.metrics import make_registry


@pytest.fixture(scope="module")
def idle(tmp_path_factory):
    """The status of a learner that has had no record."""
    with assembled(settings.Run(state_dir=tmp_path_factory.mktemp("state"), port=0), threading.Event()) as running:
        return httpx.get(f"{running.url}/v1/status").json()


def scraper(idle, file=None):
    status = dict(idle)
    registry, _ = make_registry(lambda: status, file)

    def scrape(name, labels=None, **changes):
        status.update(changes)
        return registry.get_sample_value(f"spdstream_{name}", labels)

    return scrape


def test_a_counter_keeps_its_rises_and_the_gauge_follows_the_status(idle):
    scrape = scraper(idle)
    assert [scrape("transitions_total", transitions=n) for n in (1000, 999, 1004, 4, 10)] == [
        1000,
        1000,
        1005,
        1005,
        1011,
    ]
    assert scrape("learned_transitions") == 10
    unmatched = [scrape("records_skipped_total", {"reason": "unmatched"}, skipped={"unmatched": n}) for n in (5, 0, 2)]
    assert unmatched == [5, 5, 7]


def test_a_restart_lowers_only_the_counters_that_begin_at_zero(idle, tmp_path):
    scrape = scraper(idle, tmp_path / "counters.json")
    assert [scrape("transitions_total", transitions=n, publish_failures=3) for n in (1000, 900, 950)][-1] == 1050
    scrape = scraper(idle, tmp_path / "counters.json")  # after a crash, whose checkpoint was behind
    assert [scrape("transitions_total", transitions=n) for n in (920, 950, 960)] == [1050, 1050, 1060]
    assert scrape("publish_failures_total", publish_failures=1) == 1


def test_a_damaged_or_unwritable_file_does_not_end_the_metrics(idle, tmp_path):
    (tmp_path / "damaged.json").write_text("{half")
    for file in (tmp_path / "damaged.json", tmp_path / "missing" / "counters.json"):
        assert scraper(idle, file)("transitions_total", transitions=7) == 7


def test_no_trouble_or_skip_lacks_a_series_and_no_guard_is_shown_without_arms(idle):
    scrape = scraper(idle)
    assert scrape("trouble", {"part": "unlisted"}, trouble={"unlisted": "it fails"}) == 1
    assert scrape("records_skipped_total", {"reason": "unlisted"}, skipped={"unlisted": 2}) == 2
    waiting = idle["experiment"] | {"guard": "no unit has entered yet"}
    assert scrape("experiment_guard_armed", {"arm": "learned"}, experiment=waiting) is None
    assert scrape("experiment_guard_armed", {"arm": "learned"}, rollout=idle["rollout"] | {"active": True}) == 0


def test_an_erasure_lowers_no_counter(start):
    server = start("run", "--one-step")
    server.http.post("/v1/decide", json=[{"unit": u, "state": 0, "default": 0, "time": 1000 * u} for u in range(50)])
    server.http.post("/v1/outcomes", json=[{"unit": u, "reward": 1, "time": 1000 * u + 1} for u in range(50)])
    server.until(lambda: server.status()["ledger"]["outcomes"] == 50)
    before = server.digested()["transitions"]
    assert server.metric("transitions_total") == before
    server.http.delete("/v1/units/5").raise_for_status()
    server.until(lambda: server.metric("learned_transitions") == before - 1)
    assert server.metric("transitions_total") == before
