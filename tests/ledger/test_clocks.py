"""Far dates and wrong clocks, on the real service."""

import time

from testbed.ledgers import DAY, VISITS, outcome, visits


def test_a_far_date_is_converted_once(start, cli):
    server = start(*VISITS)
    server.record(visits(range(10), range(5)))
    for until, rows in (("9999-12-31", 50), ("20250103", 20), ("1735862400000", 20)):
        assert len(cli("export", "-o", "-", "--until", until, "--url", server.url).splitlines()) == 1 + rows
    backwards = ("--since", "2025-02-01", "--until", "2025-01-01", "--url", server.url)
    assert "before until" in cli("export", "-o", "-", *backwards, fails=True)
    assert "until 9999-12-31" in cli("void", "--since", "2099-01-01", "--until", "9999-12-31", "--url", server.url)
    refusal = server.http.post("/v1/outcomes", json={"unit": 1, "reward": 1, "time": "9999-12-31"})
    assert refusal.status_code == 422 and "before the year" in refusal.text


def test_a_batch_dated_a_year_ahead_hides_no_harm_and_costs_no_real_day(start):
    server, now = start(*VISITS, "--max-loss", 5, "--max-ledger-bytes", 600_000), time.time()
    server.record(visits(range(200), range(-20, -5), start=now))
    harm, ahead = (visits(range(size), days, 6, start=now) for size, days in ((200, range(-5, 0)), (700, [365])))
    status = server.record(harm + ahead)
    assert status["rollout"]["halted"] and status["trouble"]["clock"].startswith(
        "1,400 records are dated in the future"
    )

    server.record([outcome("tester", now + (3650 + day) * DAY, 0) for day in range(150)])
    assert "dated in the future" in server.until(lambda: server.status()["trouble"].get("retention"))
    after = server.digested()["ledger"]
    assert after["since"] == status["ledger"]["since"] and after["decisions"] >= 4000
