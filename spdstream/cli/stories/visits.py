"""The customers' behaviour, and what follows from it exactly: a policy's value, and the money of each day."""

import itertools

import numpy as np

OFFERS, PLANS = ("nothing", "mail", "discount"), ("basic", "plus", "pro")
COSTS = {"mail": 0.5}
LOOK_AHEAD, PAYS_AFTER = 300, 2  # days
# What the learner does not see: a level of idleness, which says how many days a customer stays away, and how
# many offers they have had of late.
IDLE, PLAN, RECENT = np.array(list(itertools.product(range(6), range(3), range(3)))).T
SIZE, DAYS_A_LEVEL, FEWEST_DAYS = len(IDLE), 8, 10
AWAY = FEWEST_DAYS + DAYS_A_LEVEL * IDLE[:, None] + np.arange(DAYS_A_LEVEL)  # by state, each as likely
ELIGIBLE = np.array([RECENT >= 0, RECENT >= 0, RECENT < 2])
RULE = np.where((IDLE == 5) & ELIGIBLE[2], 2, 0)
STARTS = np.flatnonzero((IDLE < 3) & (RECENT == 0))


def _visit(offer: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By state: the chance of leaving, the bill of those who stay, and the chances of each next state.

    A mail wins back those who have only begun to drift. A discount holds anyone, for a price. Both wear off.
    """
    effect = (0 * IDLE, 0.9 * (IDLE <= 3), 0.8 + 0 * IDLE)[offer] * 0.7**RECENT
    churn = (0.02 + 0.012 * IDLE**2) * (1 - effect)
    moves = np.zeros((SIZE, SIZE))
    recent = np.clip(RECENT + (1 if offer else -1), 0, 2)
    for chance, idle in ((effect, IDLE - 2), (0.55 * (1 - effect), IDLE + 1), (0.45 * (1 - effect), IDLE)):
        np.add.at(moves, (np.arange(SIZE), (idle.clip(0, 5) * 3 + PLAN) * 3 + recent), chance)
    return churn, np.array([8.0, 18.0, 35.0])[PLAN] * (0.5 if OFFERS[offer] == "discount" else 1), moves


CHURN, BILLS, MOVES = map(np.array, zip(*map(_visit, range(3)), strict=True))
_COSTS = np.array([[COSTS.get(offer, 0)] for offer in OFFERS])
_WORTH = (1 - CHURN) * BILLS * np.exp(-PAYS_AFTER / LOOK_AHEAD) - _COSTS
_CARRIES = (1 - CHURN)[..., None] * MOVES * np.exp(-AWAY / LOOK_AHEAD).mean(axis=1)
HAND_RULE = np.eye(3)[RULE]


def value(table: np.ndarray) -> float:
    """A new customer's discounted profit. `table` has the shape (states, offers)."""
    step = np.einsum("sa,ast->st", table, _CARRIES)
    return float(np.linalg.solve(np.eye(SIZE) - step, (table * _WORTH.T).sum(axis=1))[STARTS].mean())


def optimum() -> float:
    best = np.zeros(SIZE)
    for _ in range(400):
        best = np.where(ELIGIBLE, _WORTH + _CARRIES @ best, -np.inf).max(axis=0)
    return float(best[STARTS].mean())


class Expected:
    """What all the customers would do on average, a day at a time."""

    def __init__(self) -> None:
        self._due = np.zeros((AWAY.max() + 1, SIZE))  # by days from now
        self.profit: list[float] = []
        self.joined: list[float] = []
        self.left: list[float] = []

    def day(self, table: np.ndarray, newcomers: int) -> None:
        visits = self._due[0] + np.bincount(STARTS, minlength=SIZE) * newcomers / len(STARTS)
        offered = table.T * visits
        following = np.einsum("as,ast->t", offered * (1 - CHURN), MOVES)
        self._due = np.vstack([self._due[1:], np.zeros(SIZE)])
        self._due[AWAY - 1, np.arange(SIZE)[:, None]] += following[:, None] / DAYS_A_LEVEL
        self.profit.append(float((offered * ((1 - CHURN) * BILLS - _COSTS)).sum()))
        self.joined.append(newcomers)
        self.left.append(float((offered * CHURN).sum()))

    def customer_days(self, days: slice, patience: int) -> float:
        """One who has left still counts for `patience` days, as nobody can know."""
        gone = np.append(np.zeros(patience), np.cumsum(self.left))[: len(self.left)]
        return float((np.cumsum(self.joined) - gone)[days].sum())
