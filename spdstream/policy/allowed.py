"""A policy's probabilities once `allowed` and `default` are applied. Every path that returns an action uses these."""

from collections.abc import Container, Iterable
from typing import Any, NamedTuple

from spdstream.data.given import Fractions, as_given, in_kind_of
from spdstream.data.labels import Label, label_key, logged_label
from spdstream.data.limits import Limits, Refused, quoted
from spdstream.policy.snapshot import Choice, Entry

Shares = dict[Label, float]  # by `label_key`

_LIMITS = Limits()
_BLIND_SHARE = 0.8  # of an explorer's decisions while there is no model
UNIFORM_SHARE = 0.1  # and afterwards, so that every allowed action holds some surprise
_UNTRIED_SHARE = 0.9


class Terms(NamedTuple):
    """What a caller permits. By key, `spelt` holds each of its actions as it gave them, and `labels` as recorded."""

    default: Label | None
    allowed: tuple[Label, ...] | None
    spelt: dict[Label, Any]
    labels: dict[Label, Label]

    @classmethod
    def of(cls, default: Any, allowed: Iterable[Any] | None) -> "Terms":
        if isinstance(allowed, str | bytes | dict) or not isinstance(allowed, Iterable | None):
            raise Refused(f"allowed must be a list of actions; got {quoted(allowed)}")
        spelt, labels = {}, {}
        for action in () if allowed is None else allowed:
            key = label_key(label := logged_label(action, "each of allowed", _LIMITS))
            spelt[key], labels[key] = as_given(action), label
        if allowed is not None and not 0 < len(spelt) <= _LIMITS.max_actions:
            raise Refused(f"allowed must list from 1 to {_LIMITS.max_actions:,} actions")
        keys = None if allowed is None else tuple(spelt)
        if default is None:
            return cls(None, keys, spelt, labels)
        key = label_key(label := logged_label(default, "default", _LIMITS))
        if keys is not None and key not in spelt:
            raise Refused(f"default {quoted(default)} is not among the allowed actions")
        return cls(key, keys, spelt | {key: as_given(default)}, labels | {key: label})

    def permits(self, key: Label) -> bool:
        return self.allowed is None or key in self.spelt

    def given(self, action: Label, learned: Fractions) -> Any:
        """An action as this call names it, or else in the kind of its default, or else as it was `learned`."""
        if (key := label_key(action)) in self.spelt:
            return self.spelt[key]
        alike = action if self.default is None else in_kind_of(self.spelt[self.default], action)
        return learned.given(action) if alike is action else alike


def permitted(choice: Entry | Choice, terms: Terms, by_score: bool = False) -> Shares | None:
    """A barred action's probability goes to the best allowed one. None if the policy knows of none.

    `by_score` gives that one all of it.
    """
    keys, scores = list(map(label_key, choice.actions)), getattr(choice, "scores", ())
    logged = getattr(choice, "logged", ()) or choice.probabilities
    known = [k for k, key in enumerate(keys) if terms.permits(key) and (scores[k] is not None if scores else logged[k])]
    shares = {key: share for key, share in zip(keys, choice.probabilities, strict=True) if terms.permits(key) and share}
    if by_score and scores:
        shares = {}
    if (spare := 1 - sum(shares.values())) < 1e-6:
        return shares
    if not known:
        return None
    best = keys[max(known, key=lambda k: scores[k] if scores else (choice.probabilities[k], logged[k]))]
    return shares | {best: shares.get(best, 0.0) + spare}


def without_a_policy(terms: Terms) -> Shares:
    if terms.default is None and terms.allowed is None:
        raise ValueError("the policy knows no action: it was made before anything was learned")
    choices = (terms.default,) if terms.default is not None else terms.allowed or ()
    return dict.fromkeys(choices, 1 / len(choices))


def explored(
    entry: Entry | None, known: Iterable[Label], tried: Container[Label], terms: Terms, most_untried: float = 1.0
) -> Shares:
    """An explorer's probabilities: untried actions first, then the optimistic policy, and always some of each."""
    candidates = terms.allowed or tuple(dict.fromkeys([*map(label_key, known), *terms.spelt]))
    uniform = dict.fromkeys(candidates, 1 / len(candidates))
    keys = list(map(label_key, entry.actions)) if entry else []
    hopeful = {
        key: share for key, share in zip(keys, entry.optimistic if entry else (), strict=False) if key in uniform
    }
    if entry is None or not entry.optimistic:
        return _mixed(without_a_policy(terms), uniform, min(max(most_untried, UNIFORM_SHARE), _BLIND_SHARE))
    total = sum(hopeful.values())
    shares = (
        {key: share / total for key, share in hopeful.items()} if total > 0.05 else permitted(entry, terms) or uniform
    )
    if untried := [key for key in candidates if key not in tried]:
        shares = _mixed(shares, dict.fromkeys(untried, 1 / len(untried)), min(most_untried, _UNTRIED_SHARE))
    return _mixed(shares, uniform, UNIFORM_SHARE)


def _mixed(usual: Shares, other: Shares, share: float) -> Shares:
    return {key: (1 - share) * usual.get(key, 0.0) + share * other.get(key, 0.0) for key in usual | other}
