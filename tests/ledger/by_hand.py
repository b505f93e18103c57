"""A history with every awkward kind of record, and the manual's rules for it in plain Python."""

import math
from collections import defaultdict
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from testbed.ledgers import DAY, decision, history, outcome

ZONE = "America/Los_Angeles"


def awkward_history(rng, rollout, units=60):
    records = history(rng, rollout, units)
    decisions = [record for record in records if "state" in record]
    orders = [record for record in records if "reward" in record]

    def some(among, count=8):
        return [among[place] for place in rng.choice(len(among), count, replace=False)]

    for k, one in enumerate(some(decisions)):  # a visitor signs in, a page asks again, and a retry gets another action
        records.append(one | {"time": one["time"] + 0.01, "decision_id": f"only-{k}"})
        records.append(outcome(f"account-{k}", one["time"] + 4000, 40, id=k, decision_id=f"only-{k}"))
    records += [one | {"time": one["time"] + 2, "action": "other"} for one in some(decisions, 4)]
    records += [one | {"time": one["time"] + 2 * DAY, "reward": -one["reward"] - 1} for one in some(orders)]
    for k, one in enumerate(some(decisions, 24)):
        local = datetime.fromtimestamp(one["time"] + 5, ZoneInfo(ZONE)).replace(tzinfo=None)
        time = (local.date().isoformat(), local.isoformat(), one["time"] - 25 * 3600)[k % 3]
        records.append(outcome(one["unit"], time, 7, id=f"awkward-{k}"))
    records += [
        outcome(one["unit"], one["time"] + 9, 3, id=f"lost-{k}", decision_id="never")
        for k, one in enumerate(some(decisions, 3))
    ]
    records += [
        decision("guest", one["time"], {"x": 1}, decision_id=f"guest-{k}") for k, one in enumerate(some(decisions, 3))
    ]
    return [record | {"unit": str(record["unit"])} for record in records]


def seconds(record):
    if not isinstance(time := record["time"], str):
        return time
    return datetime.fromisoformat(time).replace(tzinfo=ZoneInfo(ZONE) if "T" in time else UTC).timestamp()


def reach(record):
    if isinstance(time := record["time"], str) and "T" not in time:
        return (datetime.fromisoformat(time) + timedelta(1)).replace(tzinfo=ZoneInfo(ZONE)).timestamp() - 1e-3
    return seconds(record)


class ByHand:
    def __init__(self, records, costs, voids):
        self._costs, self._voids = costs, voids
        self._decisions = sorted((record for record in records if "state" in record), key=seconds)
        self._outcomes = [(paid, *self._decision_of(paid)) for paid in records if "reward" in paid]
        self.unplaced = sum(paid["reward"] for paid, one, _ in self._outcomes if one is None)
        self.books = sum(paid["reward"] for paid, *_ in self._outcomes) - sum(map(self._cost, self._decisions))

    def steps(self, look_ahead, ripe_age, money_age):
        found = []
        for one in self._decisions:
            following = next((d for d in self._decisions if d["unit"] == one["unit"] and d["time"] > one["time"]), None)
            twins = [d for d in self._decisions if (d["unit"], d["decision_id"]) == (one["unit"], one["decision_id"])]
            is_cut = any(v.since - (money_age if v.only else ripe_age) <= one["time"] < v.until for v in self._voids)
            leads_into_a_void = following and any(
                v.since <= following["time"] < v.until and not v.only for v in self._voids
            )
            if len(twins) > 1 or is_cut or leads_into_a_void or self._is_unknown(one):
                continue
            own = self._paid_for(one)
            worth = sum(paid["reward"] * math.exp(min(one["time"] - seconds(paid), 0) / look_ahead) for paid in own)
            after = following["state"]["x"] if following and not any(paid.get("done") for paid in own) else -1
            found.append(
                (round(one["time"], 3), one["state"]["x"], one["action"], after, round(worth - self._cost(one), 6))
            )
        return sorted(found)

    def totals_by_unit(self):
        """As the export has them."""
        totals = defaultdict(float)
        for one in self._decisions:
            is_known = not (self._is_void(one["time"]) or self._is_unknown(one))
            totals[one["unit"]] += is_known * (sum(paid["reward"] for paid in self._paid_for(one)) - self._cost(one))
        return totals

    def totals_by_arm(self):
        """Each unit's, since it entered."""
        amounts = [(one["unit"], one["time"], -self._cost(one)) for one in self._decisions]
        for paid, one, is_named in self._outcomes:
            booked = one["time"] if is_named else max(seconds(paid), one["time"] if one else -math.inf)
            amounts += [((one or paid)["unit"], booked, paid["reward"])] * (not self._is_void(seconds(paid)))
        entries = {
            one["unit"]: one for one in reversed(self._decisions) if "arm" in one and not self._is_void(one["time"])
        }
        totals = defaultdict(list)
        for unit, entry in entries.items():
            own = (
                amount
                for owner, time, amount in amounts
                if owner == unit and time >= entry["time"] and not self._is_void(time)
            )
            totals[entry["arm"]].append(sum(own))
        return totals

    def _decision_of(self, paid):
        """And whether it was found by its name."""
        if "decision_id" not in paid:
            earlier = [one for one in self._decisions if one["unit"] == paid["unit"] and one["time"] <= reach(paid)]
            return earlier[-1] if earlier else None, False
        named = [one for one in self._decisions if one["decision_id"] == paid["decision_id"]]
        own = [one for one in named if one["unit"] == paid["unit"]]
        found = own or (named if len({one["unit"] for one in named}) == 1 else [])
        return found[0] if found else None, bool(found)

    def _paid_for(self, one):
        return [paid for paid, owner, _ in self._outcomes if owner is one]

    def _cost(self, one):
        return self._costs.get(one["action"], 0)

    def _is_void(self, time):
        return any(void.since <= time < void.until for void in self._voids)

    def _is_unknown(self, one):
        return any(self._is_void(seconds(paid)) for paid in self._paid_for(one))
