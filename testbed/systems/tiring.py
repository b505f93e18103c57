"""The customers of `hidden.Fatigue`, but they come at irregular times, and their tiredness fades by the day."""

import math
import random

from testbed.ledgers import DAY, T0

ACTIONS = ("none", "mail", "push")
_EFFECTS = {"a": (0, 0.4, 0.2), "b": (0, 0.2, 0.45), "c": (0, 0.3, 0.3)}
_MEAN_GAP = 5  # days


class Customer:
    def __init__(self, rng):
        self._rng, self.tired, self.has_left = rng, 0.0, False
        self.fields = {"segment": rng.choice("abc"), "age": rng.randrange(18, 80)}
        self.time = T0 + rng.uniform(0, _MEAN_GAP * DAY)

    def visit(self, action):
        """The reward. It moves on to the next visit."""
        rng, is_message = self._rng, action != "none"
        effect = _EFFECTS[self.fields["segment"]][ACTIONS.index(action)] * math.exp(-1.5 * self.tired)
        reward, gap = 10.0 * (rng.random() < 0.15 + effect) - 0.3 * is_message, rng.gammavariate(2, _MEAN_GAP / 2)
        self.has_left = rng.random() < 0.005 + 0.02 * is_message * self.tired**2
        self.tired = (self.tired + 0.6 / 0.7 * is_message) * 0.7 ** (gap / _MEAN_GAP)
        self.time += gap * DAY
        return reward


class TiringCustomers:
    """A way of deciding takes a customer, and gives two functions: one for an action, and one that hears its reward."""

    LOOK_AHEAD = 50 * DAY

    def by_the_rule(self, customer):
        return lambda: "none", lambda reward: None

    def informed(self, customer):
        best = "push" if customer.fields["segment"] == "b" else "mail"
        return lambda: best if customer.tired < 0.45 else "none", lambda reward: None

    def following(self, policy):
        def deciding(customer):
            unit = policy.follow()
            return lambda: unit.sample(customer.fields, customer.time, ACTIONS, "none").action, unit.outcome

        return deciding

    def value(self, deciding, customers=2000):
        total = 0.0
        for number in range(customers):
            act, hear = deciding(customer := Customer(random.Random(number)))
            while not customer.has_left and (age := (customer.time - T0) / self.LOOK_AHEAD) < 4:
                hear(reward := customer.visit(act()))
                total += reward * math.exp(-age)
        return total / customers

    def trade(self, server, customers, days, seed, a_wait=30):
        """Through `/v1/decide`. Nobody says who has left. It waits for the learner after every so many days."""
        everyone = {unit: Customer(random.Random(f"{seed}:{unit}")) for unit in range(customers)}
        for day in range(1, days + 1):
            while due := {
                unit: one for unit, one in everyone.items() if not one.has_left and one.time < T0 + day * DAY
            }:
                terms = {"default": "none", "allowed": ACTIONS}
                asks = [{"unit": unit, "state": one.fields, "time": one.time} | terms for unit, one in due.items()]
                answers = server.http.post("/v1/decide", json=asks).raise_for_status().json()
                paid = [
                    {"unit": ask["unit"], "time": ask["time"] + 1, "reward": due[ask["unit"]].visit(answer["action"])}
                    for ask, answer in zip(asks, answers, strict=True)
                ]
                server.http.post("/v1/outcomes", json=paid).raise_for_status()
            if day % a_wait == 0 or day == days:
                server.digested(600)
