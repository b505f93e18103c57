"""`spdstream snapshots`, `pin` and `unpin`: commands for a running learner."""

from typing import Any

from spdstream.cli import settings
from spdstream.cli.printing import print_json, print_table, shown
from spdstream.cli.remote import ask
from spdstream.policy.render.numbers import with_interval


def list_snapshots(given: settings.Remote, as_json: bool) -> None:
    answer = ask(given, "GET", "/v1/snapshots")
    if as_json:
        return print_json(answer)
    notes = {answer["pinned"]: "pinned", answer["policy_version"]: "served"}
    rows = [
        [
            shown(kept["version"]),
            shown(kept["published_at"]),
            "" if kept.get("transitions") is None else f"{kept['transitions']:,}",
            "" if kept.get("change") is None else f"{kept['change']:.1%}",
            _lift(kept.get("lift")),
            f"{kept['bytes']:,}",
            notes.get(kept["version"], ""),
        ]
        for kept in answer["snapshots"]
    ]
    headers = ["version", "published", "transitions", "changed", "forecast lift", "bytes", ""]
    return print_table(headers, rows, right=["version", "transitions", "changed", "bytes"])


def _lift(look: dict[str, Any] | None) -> str:
    if look is None:
        return "not tested"
    lift, interval = with_interval(look["lift"], look["lift_low"], look["lift_high"])
    return f"{lift} ({interval}){', unsafe' * bool(look.get('unsafe'))}"


def change_pin(given: settings.Remote, version: int | None, as_json: bool) -> None:
    answer = ask(given, "POST", "/v1/pin", {"version": version}) if version else ask(given, "DELETE", "/v1/pin")
    if as_json:
        return print_json(answer)
    what = (
        f"Version {version} is pinned, and served" if version else "Nothing is pinned. The learner's policy is served"
    )
    return print(f"{what} as version {shown(answer['policy_version'])}.")
