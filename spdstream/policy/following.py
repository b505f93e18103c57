"""Follows one unit from decision to decision, for the rules that read its past."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from spdstream.data.labels import Label, logged_label
from spdstream.data.limits import Limits, number_setting
from spdstream.data.times import recorded_time, to_seconds
from spdstream.policy.caps import binds
from spdstream.policy.memory import advance, numbers_in, past_names, recall, recall_caps, size_of, spend, tracks_of
from spdstream.policy.snapshot import Memory

if TYPE_CHECKING:
    from spdstream.policy.policy import Decision, Policy

_LIMITS = Limits()
_MOST_KNOWN = 10_000
# By a memory and an action: its tracks, and the caps that bind it. Finding those takes longer than the sums.
_KNOWN: dict[tuple[int, Label], tuple[Memory, list[bool], list[bool]]] = {}


class _Latest(NamedTuple):
    action: Label
    numbers: list[float]
    time: float | None
    reward: float = 0.0


class Past:
    """One unit's sums, and its latest decision, which may yet be paid. Times are seconds."""

    def __init__(self, memory: Memory) -> None:
        self._memory, self._names = memory, past_names(memory)
        self._sums = [0.0] * size_of(memory)
        self._sizes = [cap.most for cap in memory.caps]
        self._first_slot = len(self._sums) - sum(self._sizes)
        self._latest: _Latest | None = None

    def fields(self, state: Mapping[str, Any], time: float | None) -> dict[str, float | None]:
        memory, fields = self._memory, [0.0] * len(self._names)
        sums, of_caps = self._at(time), [0.0] * (2 * len(memory.caps))
        recall(sums, len(memory.tracks), memory.reward, numbers_in(memory, state), fields)
        recall_caps(sums[self._first_slot :], self._sizes, of_caps)
        fields[len(fields) - len(of_caps) :] = of_caps
        return {name: float(f"{n:.6g}") if n == n else None for name, n in zip(self._names, fields, strict=True)}

    def decided(self, state: Mapping[str, Any], action: Label, time: float | None) -> None:
        self._sums, self._latest = self._at(time), _Latest(action, numbers_in(self._memory, state), time)

    def paid(self, reward: float, time: float | None = None) -> None:
        """Money from before the latest decision has come too late: learning never shows it either."""
        if (latest := self._latest) and (time is None or latest.time is None or time >= latest.time):
            self._latest = latest._replace(reward=latest.reward + reward)

    def _at(self, time: float | None) -> list[float]:
        memory, sums = self._memory, list(self._sums)
        if latest := self._latest:
            is_timed = memory.gap and time is not None and latest.time is not None
            steps = max(time - latest.time, 0.0) / memory.gap if is_timed else 1.0  # type: ignore[operator]
            if (known := _KNOWN.get(key := (id(memory), latest.action))) is None or known[0] is not memory:
                if len(_KNOWN) > _MOST_KNOWN:
                    _KNOWN.clear()
                binding = [binds(cap, latest.action) for cap in memory.caps]
                known = _KNOWN[key] = memory, tracks_of(memory, latest.action), binding
            advance(sums, known[1], latest.reward - memory.reward, latest.numbers, steps, memory.decay)
            if memory.caps and memory.gap:
                slots = sums[self._first_slot :]
                spend(slots, self._sizes, [cap.seconds / memory.gap for cap in memory.caps], known[2], steps)
                sums[self._first_slot :] = slots
        return sums


class Follower:
    """One customer or machine under a policy. Get one from `Policy.follow`.

    If the policy has no rules that read a past, it decides as the policy does. Without times, each decision is a step.
    """

    def __init__(self, policy: "Policy") -> None:
        self._policy, memory = policy, policy.snapshot.memory
        self._past = Past(memory) if memory and memory.policy else None

    def sample(
        self, state: Any, time: Any = None, allowed: Iterable[Any] | None = None, default: Any = None
    ) -> "Decision":
        """Draw an action, as `Policy.sample` does, and remember it."""
        if self._past is None or (rules := self._policy.remembering) is None:
            return self._policy.sample(state, 0, allowed, default)
        fields, moment = self._policy.as_fields(state), _seconds(time)
        decision = rules.sample(fields | self._past.fields(fields, moment), 0, allowed, default)
        self._past.decided(fields, logged_label(decision.action, "action", _LIMITS), moment)
        return decision

    def outcome(self, reward: float, time: Any = None) -> None:
        """Add a reward to the latest decision."""
        reward = number_setting("reward", reward, -_LIMITS.max_reward, _LIMITS.max_reward)
        if self._past is not None:
            self._past.paid(reward, _seconds(time))


def _seconds(time: Any) -> float | None:
    return None if time is None else to_seconds(recorded_time(time))
