"""Estimates what each action costs under each rule, from what was really spent.

A price favours whatever looks cheapest, which among plain means is the action with the luckiest few rows. So costs are
pooled by empirical Bayes. They are counted in lumps, of a size that makes their sums vary as Poisson counts do.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import gammaln, log_softmax, logsumexp, softmax

from spdstream.data.labels import Label
from spdstream.learners.features.encode.parts import part_values

_PRIOR_LUMPS = 5  # with so many, a rule's dearness is half its own
_TO_DIFFER = 3.0  # in log likelihood, since a price seeks out whichever action was lucky
_SHAPES = np.geomspace(1, 1000, 13)[:, None, None]  # of the gamma by which a rule departs from an action's usual cost


def expected_costs(
    rule: np.ndarray, action: np.ndarray, cost: np.ndarray, weight: np.ndarray, rules: int, actions: Sequence[Label]
) -> np.ndarray:
    """(rules, actions), from rows. Each is drawn towards the action's usual cost, times how dear the rule is."""
    sizes, sums = np.zeros((2, rules, len(actions)))
    np.add.at(sizes, (rule, action), weight)
    np.add.at(sums, (rule, action), weight * cost)
    means = sums / sizes.clip(1e-9)
    if not (sums > 0).any():
        return means
    lump = max(weight**2 @ (cost - means[rule, action]) ** 2 / (weight @ abs(cost)), 1e-4 * means.max())
    counts, exposure, dearness = sums.clip(0) / lump, sizes / lump, np.ones((len(sizes), 1))
    for _ in range(5):
        usual = counts.sum(axis=0) / (dearness * exposure).sum(axis=0).clip(1e-9)
        dearness = ((counts.sum(axis=1) + _PRIOR_LUMPS) / (exposure @ usual + _PRIOR_LUMPS))[:, None]
    prior = dearness * _usual_costs(counts.sum(axis=0), (dearness * exposure).sum(axis=0), actions)
    seen, foreseen = counts + _SHAPES, prior * exposure + _SHAPES
    evidence = gammaln(seen) - gammaln(_SHAPES) + _SHAPES * np.log(_SHAPES) - seen * np.log(foreseen)
    return np.tensordot(softmax(evidence.sum(axis=(1, 2))), prior * seen / foreseen, 1) + means.clip(max=0)


def _usual_costs(counts: np.ndarray, exposure: np.ndarray, actions: Sequence[Label]) -> np.ndarray:
    """An action probably costs what its kin do, and one that was never taken may be the dearest of them.

    Its kin are all actions, or those that share the part which foretells costs best, such as the size of the offer.
    Each pays a standard deviation for its doubt, beyond that of the action that most was spent on.
    """
    taken = exposure > 0
    own = counts[taken] / exposure[taken]
    grid = np.unique(np.append(own, np.linspace(0, 1.5 * own.max(), 60)).clip(1e-12 * own.max()))
    likelihood = counts[taken, None] * np.log(grid) - exposure[taken, None] * grid
    kinships = [np.ones((len(counts),) * 2), *(values @ values.T > 0 for values in part_values(tuple(actions)) or ())]
    flat = np.gradient(grid) / np.ptp(grid)
    found = [
        (logsumexp(joint := model(likelihood, flat, kin[np.ix_(taken, taken)]), axis=1).sum() - bar, joint, kin)
        for kin in kinships
        for model, bar in ((_akin, _TO_DIFFER), (_equal, 0))
    ]
    _, joint, kin = max(found, key=lambda one: one[0])
    belief, kin = softmax(joint, axis=1), kin[:, taken]
    mean = belief @ grid
    doubt = np.sqrt((belief * (grid / mean[:, None] - 1) ** 2).sum(axis=1))
    cautious = mean * (1 + (doubt - doubt[counts[taken].argmax()]).clip(0))
    usual = np.where(kin.any(axis=1), (kin * cautious).max(axis=1), cautious.max())
    usual[taken] = cautious
    return usual


def _akin(likelihood: np.ndarray, flat: np.ndarray, kin: np.ndarray) -> np.ndarray:
    """By action and cost, the log of its rows' likelihood times a prior: that it costs what any one of its kin does."""
    others, belief = kin * (1 - np.eye(len(kin))), np.zeros(likelihood.shape)
    for _ in range(4):
        joint = likelihood + np.log((others @ belief + flat) / (others.sum(axis=1, keepdims=True) + 1))
        belief = softmax(joint, axis=1)
    return joint


def _equal(likelihood: np.ndarray, flat: np.ndarray, kin: np.ndarray) -> np.ndarray:
    """The same, if all of its kin cost alike."""
    return likelihood + log_softmax(kin @ likelihood - likelihood + np.log(flat), axis=1)
