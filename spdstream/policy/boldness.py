"""How widely explorers spread their draws. A few must be bold to learn anything, and many can afford to earn."""

from msgspec.structs import replace

from spdstream.policy.policy import Policy
from spdstream.policy.snapshot import Entry

_FEW, _MANY = 0.1, 0.8  # shares of explorers. A few take each action as often as it is the best in a draw


def for_explorers(policy: Policy, share: float) -> Policy:
    """An action that the model has ruled out stays out. A table's explorers follow a plan, which stays too."""
    power, memory = (min(max(share, _FEW), _MANY) / _FEW) ** 0.75, policy.snapshot.memory

    def spread(entry: Entry) -> Entry:
        weights = [chance**power for chance in entry.optimistic]
        return replace(entry, optimistic=tuple(round(weight / (sum(weights) or 1), 4) for weight in weights))

    if memory and memory.policy:
        tree = replace(memory.policy, states=tuple(map(spread, memory.policy.states)))
        policy = policy.amended(memory=replace(memory, policy=tree))
    return policy.amended(states=tuple(map(spread, policy.snapshot.states))) if policy.rules else policy
