"""One step of a system's log, and the names its fields usually go by."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from spdstream.data.labels import Label, label_key
from spdstream.data.limits import Reason, Refused, quoted


class Transition(NamedTuple):
    """One step of a log: in `state` the system took `action`, earned `reward` and arrived in `next_state`.

    `done` says that the episode ended there, so that nothing more is earned.

    >>> Transition("low", "order", "full", -3.5).done
    False
    """

    state: Any
    action: Any
    next_state: Any
    reward: float
    done: bool = False


class Offer(NamedTuple):
    """What an action was drawn from. If `complete`, no other action was allowed. A probability may be unknown."""

    actions: tuple[Label, ...]
    probabilities: tuple[float | None, ...]
    complete: bool

    @property
    def is_whole(self) -> bool:
        """Whether every action's probability is known."""
        return None not in self.probabilities and sum(filter(None, self.probabilities)) > 1 - 1e-3


def partial_offer(action: Label, allowed: Iterable[Label] | None, probability: float | None) -> Offer | None:
    """From an old log, which has at most the probability of the action that it took."""
    if allowed is None and probability is None:
        return None
    others = {label_key(other): other for other in allowed or ()}
    others.pop(label_key(action), None)
    if allowed is not None and not others:
        return Offer((action,), (1.0,), True)
    rest = 1 - probability if probability is not None and (len(others) == 1 or probability == 1) else None
    return Offer((action, *others.values()), (probability, *[rest] * len(others)), allowed is not None)


FIELDS = ("state", "action", "next_state", "reward", "done", "count", "reward_variance")
REQUIRED = FIELDS[:4]

# The product's own name comes first and wins. Two of the others together are ambiguous.
_SPELLINGS = {
    "state": "state s i obs observation observations states currentstate",
    "action": "action a act actions",
    "next_state": "nextstate sp j nextobs nextobservation nextobservations nextstates snext nexts newstate "
    "statenext newobs statenew obsnext sprime s2",
    "reward": "reward r rew rewards",
    "done": "done terminated terminal terminals dones isterminal isdone terminations terminateds termination "
    "isterminated hasterminated doneflag terminalflag terminatedflag episodedone episodeterminated",
    "count": "count",
    "reward_variance": "rewardvariance",
    "truncated": "truncated timeouts truncations truncateds truncation timelimittruncated "
    "istruncated istimeout truncatedflag episodetruncated",
    "cost": "cost costs",
    "probability": "probability prob propensity propensityscore pscore actionprob actionprobability labelprobability "
    "loggingprob loggingprobability loggedprob loggedprobability behaviorprob behaviourprob treatmentprob "
    "treatmentprobability assignmentprob assignmentprobability randomizationprob randomizationprobability",
}


def plain_name(name: str) -> str:
    """A field's name without case, spaces or punctuation: `Next State` and `next_state` are one."""
    return re.sub(r"[\s_\-]+", "", name.casefold().replace("'", "p").replace("′", "p"))


def listed(names: Iterable[Any], most: int = 20) -> str:
    names = list(names)
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(quoted, names[:most])) + more if names else "none"


def usual_spellings(role: str) -> list[str]:
    return _SPELLINGS[role].split()


def usual_field(role: str, names: list[str], remedy: str) -> str | None:
    """The one of `names` that is a usual spelling of `role`, if there is one."""
    spellings = usual_spellings(role)
    # R writes a dot for a space.
    plain = [plain_name(name).replace(".", "") for name in names]
    for accepted in (spellings[:1], spellings):
        found = [name for name, short in zip(names, plain, strict=True) if short in accepted]
        if len(found) == 1:
            return found[0]
        if found:
            raise Refused(
                f"{role} could be any of {listed(found)}; the fields found are {listed(names)}; {remedy}",
                Reason.MISSING_FIELD,
            )
    return None
