"""Who gets another action under one policy than under another, and how much of the traffic they are."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from msgspec.structs import replace

from spdstream.data.labels import Label, label_key, label_text
from spdstream.policy.policy import Policy
from spdstream.policy.regions import in_words, regions
from spdstream.policy.snapshot import Choice, Entry

_LEAST_SHIFT = 0.01
_SHIFTS_SHOWN = 3
_DEFAULT = Choice(("the default",), (1.0,))
_RAKING_WORK = 50_000  # passes times overlaps; a thin overlap takes many passes

Pair = tuple[Label, Label]  # an old rule's number and a new one's


class Change(NamedTuple):
    """A group of states, and its actions in words. It holds `traffic` of all decisions, and changes `share` of all."""

    when: str
    before: str
    after: str
    traffic: float
    share: float


class Shift(NamedTuple):
    """An action's share of all decisions."""

    action: Label
    before: float
    after: float


class Difference(NamedTuple):
    """`share` of all decisions get another action. `changes` and `shifts` come largest first.

    The shares are `estimated` if two trees cut the states differently, and no states were there to count.
    """

    share: float
    changes: list[Change]
    shifts: list[Shift]
    estimated: bool = False

    def lines(self, old: str = "the old policy", most: int = 10) -> list[str]:
        """In words, with at most `most` groups. They hold users' text as it is."""
        if not self.changes:
            return [f"Against {old}, no decision gets another action."]
        lines = [f"Against {old}, {'about ' * self.estimated}{_percent(self.share)} of decisions get another action."]
        for action, before, after in self.shifts[:_SHIFTS_SHOWN]:
            lines.append(f"  {label_text(action)} goes from {before:.0%} to {after:.0%} of decisions.")
        for when, before_text, after_text, traffic, _ in self.changes[:most]:
            lines.append(f"  {_who(when, traffic)}: {after_text}, in place of {before_text}.")
        if rest := self.changes[most:]:
            groups = "1 more group changes" if len(rest) == 1 else f"{len(rest):,} more groups change"
            lines.append(f"  {groups} {_percent(sum(change.share for change in rest))} of decisions.")
        return lines


class _Group(NamedTuple):
    when: str
    old: Entry | Choice
    new: Entry | Choice
    size: float


def difference(old: Policy, new: Policy, states: Iterable[Any] | None = None) -> Difference:
    """The traffic is that of some raw `states`, or else that of the log that `new` was learned from.

    Without `states`, it raises `ValueError` unless both are trees, or tables that build their states alike.
    """
    if states is not None:
        return _summed(list(_counted_groups(old, new, states)))
    if bool(old.rules) != bool(new.rules) or old.recipe != new.recipe or old.horizon != new.horizon:
        raise ValueError("these policies build their states differently, so it takes a log to compare them")
    if old.snapshot.splits == new.snapshot.splits:
        return _summed(list(_shared_groups(old, new)))
    overlaps = _overlaps(old, new)
    before, after = _by_label(old), _by_label(new)
    groups = [
        _Group(overlaps[was, now], before.get(was, old.snapshot.fallback), after[now], size)
        for (was, now), size in _raked([pair for pair in overlaps if pair[1] in after], before, after).items()
    ]
    return _summed(groups)._replace(estimated=True)


def with_defaults(policy: Policy) -> Policy:
    """For comparing and showing only: as `decide` acts, which gives the default wherever there is no evidence."""
    entries = [
        entry
        if policy.lookup.has_evidence(entry)
        else replace(entry, actions=_DEFAULT.actions, probabilities=_DEFAULT.probabilities)
        for entry in policy.snapshot.states
    ]
    return policy.amended(states=tuple(entries), fallback=_DEFAULT)


def rule_lines(policy: Policy, most: int = 10) -> list[str]:
    """The rules with the most traffic, in words."""
    groups = sorted(_shared_groups(policy, policy), key=lambda group: -group.size)
    total = sum(group.size for group in groups) or 1
    lines = [f"  {_who(when, size / total)}: {_actions_in_words(new)}." for when, _, new, size in groups[:most]]
    if rest := groups[most:]:
        lines.append(
            f"  The other {len(rest):,} hold {_percent(sum(group.size for group in rest) / total)} of traffic."
        )
    return lines


def _who(when: str, traffic: float) -> str:
    return "Everyone" if when == "always" else f"Where {when} ({_percent(traffic)} of traffic)"


def _by_label(policy: Policy, period: int = 0) -> dict[Label, Entry]:
    return {label_key(entry.state): entry for entry in policy.snapshot.states if (entry.period or 0) == period}


def _shared_groups(old: Policy, new: Policy) -> Iterator[_Group]:
    before = {(label_key(entry.state), entry.period): entry for entry in old.snapshot.states}
    for entry in new.snapshot.states:
        when = new.lookup.conditions[entry.state]
        when = when if new.lookup.fields or new.recipe else f"the state is {when}"
        when = "always" if len(new.snapshot.states) == 1 else when
        when += "" if entry.period is None else f", in period {entry.period}"
        earlier = before.get((label_key(entry.state), entry.period), old.snapshot.fallback)
        yield _Group(when, earlier, entry, entry.visits)


def _counted_groups(old: Policy, new: Policy, states: Iterable[Any]) -> Iterator[_Group]:
    counts = Counter((old.label(state), new.label(state)) for state in states)
    overlaps = _overlaps(old, new) if old.rules and new.rules else {}
    before, after = _by_label(old), _by_label(new)
    for (was, now), size in counts.items():
        sides = ((new, now), (old, was))
        words = dict.fromkeys(policy.lookup.conditions.get(label, label_text(label)) for policy, label in sides)
        when = overlaps.get((was, now)) or " and ".join(text for text in words if text != "always")
        choices = before.get(label_key(was), old.snapshot.fallback), after.get(label_key(now), new.snapshot.fallback)
        yield _Group(when, *choices, size)


def _overlaps(old: Policy, new: Policy) -> dict[Pair, str]:
    """In words, the states that an old rule and a new one both cover, where there are any."""
    lacking = {field for policy in (old, new) for field in policy.snapshot.learner.get("with_missing", ())}
    return {
        (was + 1, now + 1): in_words(both, lacking)
        for now, region in regions(new.snapshot.splits)
        for was, both in regions(old.snapshot.splits, region)
        if all(field in lacking or known.has_values for (field, _), known in both.items())
    }


def _raked(pairs: list[Pair], old: Mapping[Label, Entry], new: Mapping[Label, Entry]) -> dict[Pair, float]:
    """Each overlap's traffic, by iterative proportional fitting to each tree's own traffic by rule."""
    sizes = dict.fromkeys(pairs, 1.0)
    for side, entries in [(0, old), (1, new)] * min(_RAKING_WORK // max(len(pairs), 1) + 10, 2000):
        totals: dict[Label, float] = defaultdict(float)
        for pair, size in sizes.items():
            totals[pair[side]] += size
        for pair in sizes if entries else ():
            sizes[pair] *= (entries[pair[side]].visits + 1e-9) / totals[pair[side]]
    return sizes


def _summed(groups: list[_Group]) -> Difference:
    total, changes = sum(group.size for group in groups) or 1, []
    spelt: dict[Label, Label] = {}
    overall: dict[Label, list[float]] = defaultdict(lambda: [0.0, 0.0])
    for when, old, new, size in groups:
        before, after = (dict(zip(map(label_key, c.actions), c.probabilities, strict=True)) for c in (old, new))
        spelt |= {label_key(action): action for action in (*old.actions, *new.actions)}
        for side, shares in enumerate((before, after)):
            for key, share in shares.items():
                overall[key][side] += share * size / total
        moved = sum(max(share - before.get(key, 0.0), 0) for key, share in after.items())  # total variation
        if moved * size > 0 and (was := _actions_in_words(old)) != (now := _actions_in_words(new)):
            changes.append(Change(when, was, now, size / total, moved * size / total))
    changes.sort(key=lambda change: -change.share)
    shifts = [Shift(spelt[key], *both) for key, both in overall.items() if abs(both[1] - both[0]) >= _LEAST_SHIFT]
    shifts.sort(key=lambda shift: (-round(abs(shift.after - shift.before), 6), shift.before - shift.after))
    return Difference(sum(change.share for change in changes), changes, shifts)


def _actions_in_words(choice: Entry | Choice) -> str:
    ranked = sorted(zip(choice.actions, choice.probabilities, strict=True), key=lambda pair: -pair[1])
    likely = [(label_text(action), share) for action, share in ranked if share >= 0.005]
    if len(likely) < 2:
        return likely[0][0] if likely else "no action" if not ranked else "a random action"
    named = [f"{action} {share:.0%}" for action, share in likely[:_SHIFTS_SHOWN]]
    return " / ".join(named + ["others"] * (len(likely) > _SHIFTS_SHOWN))


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.095 else f"{share:.1%}" if share >= 0.0005 else "under 0.1%"
