"""What a policy says about the units' pasts, and about its draws."""

from typing import Any

from spdstream.policy.memory import DRAWN
from spdstream.policy.policy import Policy


def drawn_share(policy: Policy) -> float:
    """Of the traffic, under a policy whose best form is a randomized one. For any other policy it is 0."""
    entries = policy.snapshot.states if policy.snapshot.memory else ()
    drawn = sum(entry.visits for entry in entries if max(entry.probabilities) < DRAWN)
    return drawn / (sum(entry.visits for entry in entries) or 1)


def draws_warning(policy: Policy, instead: str) -> str | None:
    if (share := drawn_share(policy)) < 0.01:
        return None
    return (
        f"for {share:.0%} of the traffic the policy draws among actions, because their effect depends on what came "
        f"before; always taking the likeliest there can do worse than the log, so {instead}"
    )


def memory_lines(policy: Policy) -> list[str]:
    if (memory := policy.snapshot.memory) is None:
        return []
    if memory.caps and memory.policy:
        return [
            f"These choices know no cap. The service decides by {len(memory.policy.states):,} further rules, which read"
            " what is left of each. `show --memory` lists them."
        ]
    lines = ["The fields are not the whole state: each unit's past says more, so the policy was learned with it."]
    if share := drawn_share(policy):
        lines.append(f"  For {share:.0%} of the traffic its rules draw among actions. Use `sample`, and not `best`.")
    if memory.adds:
        rules = f"Its {len(memory.policy.states):,} further rules that read the past" if memory.policy else None
        lines.append(
            f"  {rules + ' add' if rules else '--memory would add'} roughly {memory.adds[0]:+.2g} of value, as fitted."
        )
    return lines


def memory_status(policy: Policy) -> dict[str, Any] | None:
    """None unless hidden state was found."""
    if (memory := policy.snapshot.memory) is None:
        return None
    gain, error = memory.adds or (None, None)
    rules = len(memory.policy.states) if memory.policy else 0
    return {"adds": gain, "standard_error": error, "rules": rules, "drawn_share": round(drawn_share(policy), 4)}
