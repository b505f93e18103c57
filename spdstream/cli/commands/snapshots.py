"""`spdstream snapshots`, `pin`, `unpin` and `approve`: commands for a running learner."""

from typing import Any

from spdstream.cli import settings
from spdstream.cli.printing import print_json, print_table, shown
from spdstream.cli.remote import ask
from spdstream.data.labels import printable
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
    print_table(headers, rows, right=["version", "transitions", "changed", "bytes"])
    if candidate := ask(given, "GET", "/v1/status").get("candidate"):
        version = candidate["version"]
        print(f"\nVersion {version} is a candidate, which `spdstream approve {version}` would serve.")
        print(*map(printable, candidate["lines"]), sep="\n")
        if (departs := ask(given, "GET", f"/v1/states?version={version}&limit=1").get("departs")) is not None:
            print(f"Of decisions like the latest, it gives {departs:.0%} another action than their default.")
    return None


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


def approve_candidate(given: settings.Remote, version: int, as_json: bool) -> None:
    answer = ask(given, "POST", "/v1/approve", {"version": version})
    if as_json:
        return print_json(answer)
    pinned = " It is pinned, because the learner runs without --approve." if answer["pinned"] else ""
    return print(f"Version {version} is approved, and served as version {shown(answer['policy_version'])}.{pinned}")
