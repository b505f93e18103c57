"""Logs whose actions were not drawn as they seem to be, and sound ones of the same shapes.

Each function takes a case and a seed, and says whether the answer was right.
No action has any effect, unless its function says so.
"""

import numpy as np
import pandas as pd

from spdstream import Policy, evaluate
from spdstream.cli import settings
from spdstream.cli.commands.fit import run_fit
from spdstream.policy.snapshot import Choice, Entry, Snapshot, Split
from testbed.traps import doubts, printed, saved

DAY = 86_400

# The units, the steps of each, the actions, and the flags.
PANELS = {
    "Households": (60, 15, 2, {"features": ["visits"], "step": "week"}),
    "Stores": (40, 40, 3, {"state": ["visits"], "time": "day"}),
    "Subscribers": (1500, 6, 2, {"features": ["visits"], "time": "day"}),
}
# The rows, the share that is treated, and the flags.
TRIALS = {"Small": (900, 0.5, {"features": ["age"]}), "Large": (8000, 0.3, {"state": ["band"]})}
# The groups, the rows of each, and the flags.
GROUPS = {"Schools": (16, 60, {"features": ["age"]}), "Stores": (80, 25, {"state": ["band"]})}


def fitted(rows, holdout=None, **flags):
    with saved(rows) as path:
        return printed(run_fit, settings.Fit(**flags), [str(path)], str(path.with_name("policy.json")), None, holdout)


def panel(case, seed, chosen_by="state"):
    """Units differ in what they spend, and so do weeks. The file is sorted by unit."""
    (units, steps, actions, flags), rng = case, np.random.default_rng(seed)
    unit, week = np.divmod(np.arange(units * steps), steps)
    wealth, season, visits = rng.normal(size=units)[unit], rng.normal(size=steps)[week], rng.integers(4, size=len(unit))
    cause = {"state": visits - 1.5, "unit": wealth, "week": season}[chosen_by]
    favoured = np.searchsorted(np.quantile(cause, np.arange(1, actions) / actions), cause)
    by_chance = rng.random(len(unit)) < (0.1 if chosen_by == "week" else 0.4)
    action = np.where(by_chance, rng.integers(actions, size=len(unit)), favoured)
    reward = 40 + 10 * wealth + 5 * season + 3 * visits + 10 * rng.normal(size=len(unit))
    columns = {"visits": visits, "action": action, "reward": reward.round(1)}
    moment = {"week": week} if "step" in flags else {"day": 1.7e9 + 7 * DAY * week}
    return pd.DataFrame({"unit": unit} | moment | columns), flags | {"episode": "unit"}


def chosen_by_unit(case, seed):
    rows, flags = panel(case, seed, "unit")
    return any(text.startswith("the unit 'unit' predicts") for text in doubts(rows, **flags))


def chosen_by_calendar(case, seed):
    rows, flags = panel(case, seed, "week")
    return any("went by the calendar" in text for text in doubts(rows, **flags))


def clean_panel(case, seed):
    rows, flags = panel(case, seed)
    return not doubts(rows, **flags)


def tied_times(case, seed):
    """A few decisions are logged twice at one time."""
    rows, flags = panel(case, seed)
    rows = pd.concat([rows, rows.sample(3, random_state=seed)]).rename(columns={"week": "day"})
    found = doubts(rows, **flags | {"step": None, "time": "day"})
    return any(text.startswith("3 decisions have the same time") for text in found)


def people(size, rng):
    age = rng.integers(18, 70, size)
    return pd.DataFrame({"age": age, "band": age // 20})


def shoppers(case, seed, by_basket):
    """If the banner is drawn at random, it does make people buy."""
    (size, treated, flags), rng = case, np.random.default_rng(seed)
    basket = rng.lognormal(3, 0.6, size).round(2)
    shown = rng.random(size) < (treated + np.where(basket > 20, 0.2, -0.2) * by_basket)
    bought = rng.random(size) < 0.3 + 0.2 * shown * (not by_basket)
    rows = people(size, rng).assign(basket=basket, action=shown.astype(int), bought=bought.astype(int))
    return rows, flags | {"reward": "basket * bought", "one_step": True}


def cause_in_reward(case, seed):
    rows, flags = shoppers(case, seed, by_basket=True)
    return any(text.startswith("the field 'basket' outside the state") for text in doubts(rows, **flags))


def clean_trial(case, seed):
    rows, flags = shoppers(case, seed, by_basket=False)
    return not fitted(rows, **flags)["warnings"]


def after_the_action(case, seed):
    (size, treated, _), rng = case, np.random.default_rng(seed)
    drug = rng.random(size) < treated
    relapsed = (rng.random(size) < np.where(drug, 0.18, 0.36)).astype(int)
    rows = people(size, rng).assign(action=drug.astype(int), relapsed=relapsed)
    rows = rows.assign(reward=1000 - 400 * relapsed + 100 * rng.normal(size=size))
    warnings = fitted(rows, features=["age", "relapsed"], one_step=True)["warnings"]
    return any("seems to affect the field 'relapsed'" in text for text in warnings)


def drawn_groups(case, seed):
    (groups, each, flags), rng = case, np.random.default_rng(seed)
    group, arm = rng.integers(groups, size=groups * each), rng.permutation(groups) % 2
    reward = 50 + 8 * rng.normal(size=groups)[group] + 8 * rng.normal(size=len(group))
    return people(len(group), rng).assign(group=group, action=arm[group], reward=reward), flags | {"one_step": True}


def groups_not_declared(case, seed):
    rows, flags = drawn_groups(case, seed)
    return any("add --cluster group" in text for text in doubts(rows, effects=["group"], **flags))


def groups_declared(case, seed):
    rows, flags = drawn_groups(case, seed)
    lift = fitted(rows, 0.6, cluster="group", **flags)["lift"]
    return lift["lift"] is not None and lift["lift_low"] <= 0 <= lift["lift_high"]


def rule_is_already_best(case, seed):
    """The old rule is right, and the log adds noise to it. A policy beats the log, but there is nothing to adopt."""
    (size, _, flags), rng = case, np.random.default_rng(seed)
    rows = people(2 * size, rng)
    best = (rows.band >= 2).to_numpy()
    action = np.where(rng.random(len(rows)) < 0.25, ~best, best)
    rows = rows.assign(action=action.astype(int), reward=1.0 * (action == best) + rng.normal(size=len(rows)))
    report = fitted(rows.drop(columns="band" if "features" in flags else "age"), 0.5, one_step=True, **flags)
    return report["lift"]["lift_low"] > 0 and not report["verdict"].startswith("Use")


# The discount, the wear that the old rule repairs at, and whether wear is a whole number.
MACHINES = {"Gradual wear": (0.95, 6.0, False), "Counted faults": (0.97, 4.0, True)}


def machines(case, seed, steps=60, fleet=50):
    """The old rule always repairs early, so the log never shows what neglect costs."""
    (_, limit, whole), rng = case, np.random.default_rng(seed)
    wear, rows = np.zeros(fleet), []
    for _ in range(steps):
        repair = (wear >= limit) | (rng.random(fleet) < 0.15)
        after = np.where(repair, 0, wear + (rng.random(fleet) < 0.7 if whole else rng.uniform(0.3, 1.3, fleet)))
        reward = -10.0 * repair - 0.2 * wear + rng.normal(size=fleet)
        moves = zip(wear.tolist(), repair.tolist(), after.tolist(), reward.tolist(), strict=True)
        rows += [({"wear": was}, "repair" if fixed else "run", {"wear": now}, r) for was, fixed, now, r in moves]
        wear = after
    return rows


def repairing_above(wear, gamma):
    actions = ("repair", "run")
    rules = (Entry(1, actions, (0.0, 1.0), 0, 1), Entry(2, actions, (1.0, 0.0), 0, 1))
    parts = {"states": rules, "splits": (Split("wear", -1, -2, at=wear),), "fallback": Choice(actions, (0.5, 0.5))}
    learner = {"gamma": gamma, "features": ["wear"]}
    return Policy(Snapshot(format=2, version=0, created_at="", transitions=1, learner=learner, **parts))


def leaves_the_range(case, seed):
    """A policy that never repairs must be marked as unseen, and one that repairs within the log's range must not."""
    rows = machines(case, seed)
    never, early = (evaluate(repairing_above(wear, case[0]), rows) for wear in (1000, case[1] - 1.5))
    return (never.lift is None or never.unseen_share > 0.4) and early.unseen_share < 0.1
