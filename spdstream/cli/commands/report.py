"""`spdstream report`."""

from collections import defaultdict
from typing import Any
from urllib.parse import urlencode

from spdstream.cli import settings
from spdstream.cli.printing import print_json, print_table
from spdstream.cli.remote import ask
from spdstream.data.labels import printable
from spdstream.ledger.schema import day_of
from spdstream.policy.render.numbers import with_interval

_ARMS = {"learned": "Learned", "explorer": "Exploring", "control": "Control", None: "Outside"}


def run_report(given: settings.Remote, since: str | None, until: str | None, as_json: bool) -> None:
    query = urlencode({name: time for name, time in (("since", since), ("until", until)) if time})
    report = ask(given, "GET", f"/v1/report?{query}")
    if as_json:
        return print_json(report)
    if earned := report["earned"]:
        sizes = f"{earned['units']:,} against {earned['control_units']:,} {printable(report['unit_name'])}s"
        print(f"{_earned(earned)}, with exploring paid for.")
        print(f"That compares {sizes}. Under the old rule all would have brought {earned['by_the_old_rule']:,.0f}.")
    else:
        print(f"What it earned is not known: {printable(report['problem'])}.")
    for earned in report["earlier"]:
        print(f"{_earned(earned)}, in an earlier phase.")
    _print_sent(report["sent"])
    return _print_effects(report["effects"])


def _earned(earned: dict[str, Any]) -> str:
    total, interval = with_interval(earned["total"], earned["low"], earned["high"])
    since, until = day_of(earned["since"] + 1), day_of(earned["until"])
    return f"From {since} to {until} it earned {total} over the control ({interval})"


def _print_sent(sent: list[dict[str, Any]]) -> None:
    arms, counts = [arm for arm in _ARMS if any(one["arm"] == arm for one in sent)], defaultdict[str, dict](dict)
    for one in sent:
        counts[one["action"]][one["arm"]] = one["decisions"]
    rows = [[printable(action), *(f"{own.get(arm, 0):,}" for arm in arms)] for action, own in sorted(counts.items())]
    print("\nDecisions" if rows else "\nNo decision was made in that time.")
    if rows:
        print_table(["Action", *map(_ARMS.__getitem__, arms)], rows, right=list(_ARMS.values()))


def _print_effects(effects: list[dict[str, Any]]) -> None:
    if not effects:
        return print("\nToo few decisions that were left to chance are old enough to show any action's effect.")
    print("\nWhat one decision earned over the default, until the unit's next. Later effects are not in these.")
    rows = [
        [
            printable(f"{one['part']} {one['value']}" if one["part"] else one["value"]),
            printable("{field} {value}".format(**one["segment"]) if one["segment"] else "all"),
            *with_interval(one["effect"], one["low"], one["high"]),
            f"{one['decisions']:,}",
        ]
        for one in effects
    ]
    headers = ["Action or part", "Among", "Effect", "95% interval", "Decisions"]
    return print_table(headers, rows, right=headers[2:])
