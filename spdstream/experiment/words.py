"""The experiment and the rollout in words."""

from typing import Any

from spdstream.policy.render.numbers import with_interval


def experiment_line(result: dict[str, Any]) -> str:
    name, units = result["unit_name"], result["units"]
    sizes = f"{units['learned']:,} against {units['control']:,} {name}s"
    if result["lift"] is None:
        return f"Nothing is measured yet, with {sizes}: {result['problem']}."
    lift, interval = with_interval(result["lift"], result["lift_low"], result["lift_high"])
    until = f" until {result['ended_at']}" if result["ended_at"] else ""
    return f"Measured{until}: {lift} a {name} ({interval}), {sizes}."


def shares_line(rollout: dict[str, Any]) -> str:
    if not rollout["learned"] and not rollout["explorers"]:
        return f"The rollout is off: {rollout['halted'] or 'every unit gets its default'}."
    learned = min(rollout["learned"], 1 - rollout["explorers"])
    control = abs(1 - learned - rollout["explorers"])
    shares = f"{learned:.0%} learned, {rollout['explorers']:.0%} exploring, {control:.0%} control"
    return f"The rollout is {shares}{', and widens as the gain is proven' * rollout['auto']}."
