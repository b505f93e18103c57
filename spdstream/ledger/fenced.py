"""Notices when much of the learned arm's traffic lies beyond its policy's fence, where the policy does not act."""

from collections import Counter
from contextlib import suppress

import msgspec

from spdstream.data.limits import Refused
from spdstream.ledger.reader import Reader
from spdstream.policy import Policy
from spdstream.policy.render.rules import reason

_LATEST, _LEAST = 1000, 100  # decisions
_MOST_FENCED = 0.05


def fence_warning(reader: Reader, policy: Policy | None, now: float) -> str | None:
    if policy is None or not (fence := policy.snapshot.learner.get("fence")):
        return None
    query = f"""
        SELECT state FROM steps WHERE arm = 'learned' AND time <= $now AND starts_with(state, '{{')
        ORDER BY time DESC, unit_key LIMIT {_LATEST}"""
    states, caught = [msgspec.json.decode(state) for (state,) in reader.rows(query, now=now)], Counter[str]()
    for state in states:
        with suppress(Refused):  # it was made under other fields
            if (found := reason(policy, state)) and (found.rule or 0) >= fence["first_rule"]:
                caught[found.when] += 1
    if len(states) < _LEAST or caught.total() < _MOST_FENCED * len(states):
        return None
    return (
        f"{caught.total() / len(states):.0%} of the learned arm's latest decisions lie beyond the log's range, and get "
        f"their default until explorers have been there; the commonest case is {caught.most_common(1)[0][0]}"
    )
