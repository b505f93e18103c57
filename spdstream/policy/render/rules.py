"""A tree of rules as people read it."""

from typing import Any, NamedTuple

from spdstream.data.labels import Label
from spdstream.policy.policy import Policy
from spdstream.policy.render.table import verdict
from spdstream.policy.snapshot import Entry


class Rule(NamedTuple):
    """`evidence` is how often the log took the rule's action there, and `gain` what a decision there adds."""

    rule: int
    when: str
    action: Label
    probability: float
    share: float
    evidence: float
    gain: float | None
    logged_action: Label | None
    logged_share: float | None
    differs: bool


class Explanation(NamedTuple):
    """`rule` is the number that `spdstream show` prints. A table has no numbers."""

    rule: int | None
    when: str


def reason(policy: Policy, state: Any, period: int = 0) -> Explanation | None:
    """The rule or the table's entry that covers a raw state. None if the state gets the fallback."""
    entry = policy.entry(state, period)
    return None if entry is None else reason_for(policy, entry)


def reason_for(policy: Policy, entry: Entry) -> Explanation:
    number = entry.state if policy.rules and isinstance(entry.state, int) else None
    return Explanation(number, policy.lookup.conditions[entry.state])


def rules(policy: Policy) -> list[Rule]:
    entries, described = policy.snapshot.states, []
    traffic = sum(entry.visits for entry in entries) or 1
    for place, (entry, when) in enumerate(zip(entries, policy.lookup.conditions.values(), strict=True)):
        said = verdict(entry)
        evidence = entry.logged[entry.actions.index(said.action)] if entry.logged else 0
        usual = (said.logged_action, said.logged_share, said.differs)
        described.append(
            Rule(place + 1, when, said.action, said.probability, entry.visits / traffic, evidence, entry.gain, *usual)
        )
    return described


def fields_that_matter(policy: Policy) -> str | None:
    """None for a policy that was not learned from raw features."""
    if not policy.lookup.fields:
        return None
    shares = {field: share for field, share in policy.snapshot.importance.items() if share >= 0.005}
    rest = len(policy.lookup.fields) - len(shares)
    if not shares:
        return "No field changes the action."
    others = f" The other {'field makes' if rest == 1 else f'{rest} make'} little or no difference." if rest > 0 else ""
    return f"Fields that matter: {', '.join(f'{field} {share:.0%}' for field, share in shares.items())}.{others}"
