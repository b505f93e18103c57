"""A small system with raw fields whose best policy is known: a coupon pays for idle customers outside the north."""

import numpy as np

REGIONS = np.array(["north", "south", 'it\'s "east"'])


def effect(idle, region):
    return np.where(region == "north", -2.0, (idle - 30) / 5)


def offers(size, seed=0, coupons=0.5):
    """One decision to a row."""
    rng = np.random.default_rng(seed)
    state = {
        "idle": rng.uniform(0, 60, size).round(2),
        "region": rng.choice(REGIONS, size),
        "shoe": rng.normal(size=size).round(3),
    }
    coupon = rng.random(size) < (coupons(state) if callable(coupons) else coupons)
    reward = (coupon * effect(state["idle"], state["region"]) + state["idle"] / 20 + rng.normal(size=size)).round(3)
    action = np.where(coupon, "coupon", "none")
    return {"state": state, "action": action, "next_state": state, "reward": reward, "done": np.ones(size, bool)}


def records(state):
    return [
        dict(zip(state, row, strict=True))
        for row in zip(*(np.asarray(c).tolist() for c in state.values()), strict=True)
    ]


def share_of_gain(policy, transform=lambda record: record):
    """Of the best policy's gain over giving no coupon."""
    state = offers(2000, seed=99)["state"]
    worth = effect(state["idle"], state["region"])
    chances = np.array([policy.probabilities(transform(record)).get("coupon", 0) for record in records(state)])
    return chances @ worth / worth.clip(0).sum()


def machines(size, seed=0):
    """Rows of episodes. Wear costs 2 a step for each unit, and a repair 30, so it pays only over several steps."""
    rng, wear, rows = np.random.default_rng(seed), np.zeros(50), []
    for step in range(size // 50):
        repair = rng.random(50) < np.where(wear > 14, 0.8, 0.12)
        reward = -2 * wear - 30 * repair + rng.normal(size=50)
        for unit in range(50):
            fields = {"wear": round(wear[unit], 3), "site": "ab"[unit % 2]}
            action = "repair" if repair[unit] else "run"
            rows.append({"unit": unit, "step": step, **fields, "action": action, "reward": round(reward[unit], 3)})
        wear = np.where(repair, 0, wear) + rng.uniform(0.5, 1.5, 50)
    return rows


def machine_transitions(size, seed=0):
    rows = machines(size + 50, seed)
    fields = [{name: row[name] for name in ("wear", "site")} for row in rows]
    return [(fields[k], row["action"], fields[k + 50], row["reward"]) for k, row in enumerate(rows[:size])]


def repairs_in_time(policy):
    """By value iteration, the best threshold at γ = 0.9 is a wear of about 6."""
    return [policy.best({"wear": wear, "site": "a"}) for wear in (1.5, 3, 9, 12)] == ["run", "run", "repair", "repair"]
