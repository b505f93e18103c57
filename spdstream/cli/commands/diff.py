"""`spdstream diff`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from spdstream.cli import settings
from spdstream.cli.commands.evaluate import as_learned, judged
from spdstream.cli.printing import print_json, warn
from spdstream.data.labels import printable
from spdstream.forecast.estimate import Estimate
from spdstream.policy import Policy
from spdstream.policy.render.difference import difference

_GROUPS_SHOWN = 20


def run_diff(given: settings.Evaluate, old_path: Path, new_path: Path, logs: Sequence[str], as_json: bool) -> None:
    old, new = Policy.load(old_path), Policy.load(new_path)
    lift, warnings = None, []
    if logs:
        found = judged(_for_both(given, old, new), new, logs, old)
        lift, warnings = found.lift, found.warnings
        changed = difference(found.baseline or old, found.policy, None if new.horizon else found.holdout.states())
    else:
        changed = difference(old, new)
    for text in warnings:
        warn(text)
    if as_json:
        lists = {name: [item._asdict() for item in getattr(changed, name)] for name in ("changes", "shifts")}
        return print_json(changed._asdict() | lists | {"forecast": lift and _change(lift), "warnings": warnings})
    print(*map(printable, changed.lines(str(old_path), _GROUPS_SHOWN)), sep="\n")
    if lift is None:
        hint = "For a forecast of the change, add a log that neither policy has seen."
        return print(hint) if changed.changes else None
    return print(printable(f"There is {lift.problem}." if lift.problem else lift.over_usual(str(old_path))))


def _change(lift: Estimate) -> dict[str, Any]:
    bounds = {"lift": lift.usual_lift, "lift_low": lift.usual_low, "lift_high": lift.usual_high}
    names = ("transitions", "from_starts", "unseen_share", "problem", "unsafe")
    return bounds | {name: getattr(lift, name) for name in names}


def _for_both(given: settings.Evaluate, old: Policy, new: Policy) -> settings.Evaluate:
    """Settings that read every field that either policy needs."""
    if old.horizon != new.horizon:
        raise ValueError("these policies have different horizons, so they cannot be compared")
    if not (old.lookup.fields or new.lookup.fields) and old.recipe == new.recipe:
        return as_learned(given, new)
    needed = [policy.recipe.fields if policy.recipe else policy.lookup.inputs for policy in (new, old)]
    if new.horizon or not all(needed):
        raise ValueError("these policies build their states so differently that they cannot be compared")
    features = list(dict.fromkeys([*needed[0], *needed[1]]))
    return given.model_copy(update={"features": given.features or features, "categories": new.lookup.categories})
