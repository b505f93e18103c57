"""Prints seeded random cases with the Python client's answers, which the TypeScript client must then give too."""

import json
import random
import sys
from pathlib import Path

from tests.clients.vectors import decided, decider_for

ROOT = Path(__file__).parents[2]
FIELDS = ["idle", "plan", "shop.size", "sales.0"]
NAMES = [*FIELDS, "Idle", "PLAN", "size", "shop_size", "condition", "stock", "region", "other"]
TEXTS = ["a", "b", "and", "b, c", "café", "cafe\u0301", "é or", "éor", "3", "2.5", "1e-05", "😀", "\uffee", "worn"]
NUMBERS = [-2.0, 0.0, 1e-5, 0.5, 2.5, 3.0, 20.0, 55.0, 1e16]
VALUES = [*TEXTS, *NUMBERS, 3, 7, True, False, None, "", " a ", "\x1fa", "\ufeffa", "TRUE", " 7.", "1e999", "north"]
ACTIONS = ["none", "coupon", "2.15", "2.50", 0, 1, 3, "café", ["2.5", "a"]]
SPELLINGS = [*ACTIONS, 2.15, "3", 3.0, True, False, "cafe\u0301", [2.5, "a"], "new", 4.5]


def distribution(rng, size):
    weights = [rng.choice([0, 0, 1, 3]) for _ in range(size)]
    weights[rng.randrange(size)] += 1
    return [weight / sum(weights) for weight in weights]


def entry(rng, state):
    actions = rng.sample(ACTIONS, size := rng.randint(1, 5))
    optional = {
        "logged": [rng.choice([0, 2, 5]) for _ in actions],
        "scores": [rng.choice([None, -1, 0, 1, 2]) for _ in actions],
        "optimistic": distribution(rng, size),
        "candidate": distribution(rng, size),
        "gain": rng.choice([0, 1]),
    }
    needed = {"state": state, "actions": actions, "probabilities": distribution(rng, size), "visits": 1}
    return needed | {"value": rng.random()} | {name: value for name, value in optional.items() if rng.random() < 0.7}


def splits_of(rng, count):
    splits, open_ends = [], []
    for place in range(count):
        if open_ends:
            parent, side = open_ends.pop(rng.randrange(len(open_ends)))
            parent[side] = place
        test = {"at": rng.choice([*NUMBERS, 1e300])} if rng.random() < 0.5 else {"among": some(rng, TEXTS, 8)}
        splits.append(test | {"field": rng.choice(FIELDS), "missing": rng.random() < 0.5})
        open_ends += [(splits[-1], "yes"), (splits[-1], "no")]
    for number, (parent, side) in enumerate(open_ends, 1):
        parent[side] = -number
    return splits


def some(rng, values, most):
    return rng.sample(values, rng.randint(1, most))


def snapshot(rng):
    document = {"version": rng.randrange(3), "created_at": "", "transitions": 1, "gate": rng.choice([None, "logged"])}
    document |= rng.choice([{}, {"untried_share": 0.02}, {"untried_share": 0.4}])
    document["fallback"] = {"actions": ACTIONS, "probabilities": distribution(rng, len(ACTIONS))}
    learner = {"fractions": rng.choice([[], [2.15, [2.5, "a"]]])}
    if rng.random() < 0.6:
        learner |= {"features": FIELDS, "with_missing": some(rng, FIELDS, 3)}
        splits = splits_of(rng, rng.randrange(9))
        states = [entry(rng, number + 1) for number in range(len(splits) + 1)]
        return document | {"format": 2, "learner": learner, "splits": splits, "states": states}
    recipe = rng.choice(
        [None, {"fields": [field := rng.choice(FIELDS)]}, {"fields": [field], "bins": {field: [0.5, 3]}}]
    )
    labels = ["a", "café", 3, "2.5", 1, ["a", 3], "(-inf, 0.5)", "[0.5, 3)", "[3, inf)", "missing"]
    return document | {"format": 1, "learner": learner, "recipe": recipe, "states": [entry(rng, s) for s in labels]}


def question(rng):
    fields = {name: rng.choice(VALUES) for name in some(rng, NAMES, 7)}
    nested = {"shop": {"size": rng.choice(VALUES)}, "sales": some(rng, VALUES, 2)}
    state = rng.choice([fields, fields, fields | nested, nested, rng.choice(VALUES), some(rng, VALUES, 2)])
    allowed = some(rng, SPELLINGS, 6)
    ask = {"state": state, "unit": rng.choice([rng.randrange(999), *TEXTS]), "decision_id": rng.randrange(999)}
    return ask | {"default": rng.choice(allowed), "allowed": rng.choice([allowed, None])}


def case(decider, ask):
    try:
        return {"ask": ask} | decided(decider, ask | {"time": 100})
    except ValueError:
        return {"ask": ask, "refused": ""}


def vectors(seed, size):
    rng = random.Random(seed)
    stored = [json.loads(path.read_text()) for path in sorted((ROOT / "tests/formats").glob("*/policy.json"))]
    policies, groups = dict(enumerate([*stored * 3, *(snapshot(rng) for _ in range(size))])), []
    for name, policy in policies.items():
        rollout = {"learned": 0.6, "explorers": 0.3, "salt": rng.choice(TEXTS), "phase": rng.randrange(2)}
        decider = decider_for(policy, rollout)
        cases = [case(decider, question(rng)) for _ in range(40)]
        groups.append({"about": f"policy {name}", "policy": name, "rollout": rollout, "ask": {}, "cases": cases})
    return {"usual": {"time": 100}, "policies": policies, "decisions": groups}


if __name__ == "__main__":
    print(json.dumps(vectors(int(sys.argv[1]), int(sys.argv[2]))))
