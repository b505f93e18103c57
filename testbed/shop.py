"""A shop on the real service, in simulated time. It keeps its own books."""

import numpy as np

from spdstream import PolicyClient
from testbed.ledgers import DAY, T0


class Shop:
    """Each customer comes every `beat` days. A coupon adds `gain` to a basket above 25, and takes 3 off any other."""

    def __init__(self, start, *flags, customers=300, beat=1):
        self._beat = beat
        self._start, self.flags, self.customers, self.rng = start, flags, customers, np.random.default_rng(0)
        self.server = start("run", "--salt", "shop", *flags)
        self.visits, self.gain, self.field, self.scale, self.extra = 0, 4.0, "basket", 1, {}
        self.orders = []  # the unit, the decision, the action, the time and the reward, as they were sent

    @property
    def now(self):
        return T0 + self.visits * self._beat * DAY

    def restart(self, *flags):
        assert self.server.stop() == 0
        self.server = self._start("run", "--salt", "shop", *flags)

    def trade(self, visits, every=1):
        """The client fetches the policy, and waits for the learner, after every few visits."""
        with PolicyClient(self.server.url, refresh_every=1000) as client:
            for _ in range(visits):
                for unit in range(self.customers):
                    self._visit(client, f"customer-{unit}@example.com", self.now + 60 * unit + 60)
                self.visits += 1
                if self.visits % every == 0:
                    assert client.flush()
                    self.settled()
                    if self.server.status()["policy_version"]:
                        client.refresh()
        return self.settled()

    def settled(self):
        """The status, once all that was sent is in the served policy."""
        return self.server.digested()

    def right_share(self):
        policy = self.server.policy()
        return np.mean([(policy.best({self.field: b} | self.extra) == "coupon") == (b >= 25) for b in range(50)])

    def _visit(self, client, unit, time):
        basket = int(self.rng.integers(50))
        choice = client.decide({self.field: basket} | self.extra, unit, "nothing", ["nothing", "coupon"], time)
        effect = (choice.action == "coupon") * (self.gain if basket >= 25 else -3)
        reward = self.scale * round(4 * self.rng.normal(10 + effect, 2)) / 4  # quarters add up exactly
        client.outcome(unit, reward, time=time + 30)
        self.orders.append((unit, choice.decision_id, choice.action, time, reward))
