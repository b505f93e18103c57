"""The experiment and the rollout in words."""

from typing import Any

from spdstream.experiment.results import ARMED, Breach
from spdstream.policy.render.durations import duration, period_name
from spdstream.policy.render.numbers import with_interval


def breach_in_words(breach: Breach, unit_name: str, forecast: float | None = None) -> str:
    what = "a loss" if breach.metric == "reward" else f"a {'rise' if breach.rises else 'fall'} in {breach.metric}"
    among = " among explorers" if breach.arm == "explorer" else ""
    text = f"{what} of at least {breach.at_least:.3g} a {unit_name} within {duration(breach.seconds)} was proven{among}"
    if breach.metric != "reward" or forecast is None or forecast <= 0:
        return text
    outlook = f"the forecast expected {forecast:+.3g} back in the long run"
    return f"{text} ({outlook}; if this is an outlay, raise --max-loss, and resume with `spdstream rollout SHARE`)"


def rate_in_words(result: dict[str, Any], found: dict[str, Any]) -> str:
    """`found` holds a rate and its interval."""
    rate, interval = with_interval(found["rate"], found["rate_low"], found["rate_high"])
    each = "" if result["one_off"] else f" a {period_name(result['period'])}"
    return f"{rate} a {result['unit_name']}{each} ({interval})"


def experiment_lines(result: dict[str, Any]) -> list[str]:
    """Of the experiment as the status holds it."""
    name, units = result["unit_name"], result["units"]
    sizes = f"{units['learned']:,} against {units['control']:,} {name}s"
    if result["lift"] is None:
        return [f"Nothing is measured yet, with {sizes}: {result['problem']}."]
    lines = []
    if result.get("rate") is not None:
        lines.append(f"Earning {rate_in_words(result, result)}, over the last {duration(result['window'])}.")
    lift, interval = with_interval(result["lift"], result["lift_low"], result["lift_high"])
    until = f" until {result['ended_at']}" if result["ended_at"] else " in all"
    lines.append(f"Measured{until}: {lift} a {name} ({interval}), {sizes}.")
    measured = {f"{found['field']} {found['value']}": found for found in result["segments"]} | result["metrics"]
    lines += [
        f"  {title}: {rate_in_words(result, found)}" for title, found in measured.items() if found["rate"] is not None
    ]
    lines += [f"{text[0].upper()}{text[1:]}." for text in (result["why"], result.get("advice")) if text]
    if found := result.get("learning"):
        lines.append(
            f"Learning has cost {max(found['cost'], 0):,.0f} of the {found['allowed']:,.0f} that it may in a year."
        )
    lines += [f"The guard is {result['guard']}." if result["guard"] == ARMED else f"No guard acts: {result['guard']}."]
    return lines + [f"Look at this: {outlier}." for outlier in [result.get("outlier")] if outlier]


def shares_line(rollout: dict[str, Any]) -> str:
    if not rollout["learned"] and not rollout["explorers"]:
        reason = rollout["halted"] or rollout.get("explorers_halted") or "every unit gets its default"
        return f"The rollout is off: {reason}."
    learned = min(rollout["learned"], 1 - rollout["explorers"])
    control = abs(1 - learned - rollout["explorers"])
    shares = f"{learned:.0%} learned, {rollout['explorers']:.0%} exploring, {control:.0%} control"
    stopped = f" Before that, {rollout['explorers_halted']}." if rollout.get("explorers_halted") else ""
    return f"The rollout is {shares}{', and widens as the gain is proven' * rollout['auto']}.{stopped}"
