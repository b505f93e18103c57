"""How widely explorers spread their draws. A few must be bold to learn anything, and many can afford to earn."""

from msgspec.structs import replace

from spdstream.policy.policy import Policy
from spdstream.policy.snapshot import Entry

_FEW, _MANY = 0.1, 0.8  # shares of explorers. A few take each action as often as it is the best in a draw
_DRAWN = 0.5  # how far a few go from a mix towards the draws


def for_explorers(policy: Policy, share: float) -> Policy:
    """An action that the model has ruled out stays out. A table's explorers follow a plan, which stays too.

    Under hidden state they keep near the mix instead. The draws say what suits a unit with the log's past, and a unit
    that got that every time would soon have another.
    """
    power, memory = (min(max(share, _FEW), _MANY) / _FEW) ** 0.75, policy.snapshot.memory

    def spread(entry: Entry) -> Entry:
        weights = [chance**power for chance in entry.optimistic]
        return replace(entry, optimistic=tuple(round(weight / (sum(weights) or 1), 4) for weight in weights))

    def near_the_mix(entry: Entry) -> Entry:
        pairs = zip(entry.optimistic, entry.probabilities, strict=False)
        return replace(entry, optimistic=tuple(round(own + _DRAWN / power * (drawn - own), 4) for drawn, own in pairs))

    if memory and memory.policy:
        tree = replace(memory.policy, states=tuple(map(spread, memory.policy.states)))
        policy = policy.amended(memory=replace(memory, policy=tree))
    states = map(near_the_mix if memory and not memory.caps else spread, policy.snapshot.states)
    return policy.amended(states=tuple(states)) if policy.rules else policy
