"""Peers that solve the counted model with some guard against thin data. Each has a setting to be tuned in hindsight."""

import numpy as np

from spdstream import Limits
from spdstream.data.batch import to_batch
from spdstream.learners.tabular.counts import Counts
from spdstream.learners.tabular.model import EmpiricalModel


class CountedPeers:
    """Each method gives a table of probabilities by period, state and action, with SPD's fallback."""

    def __init__(self, problem, log):
        counts = Counts(Limits(), problem.model.n_states + 1)
        counts.add(counts.number(to_batch(log, Limits())))
        self.problem, self.model, self.gamma = problem, EmpiricalModel(counts), problem.gamma or 1.0

    def thresholded(self, least):
        """Count-and-solve among the pairs seen that often, or a state's commonest. With 1 it is the plain optimum."""
        count = self.model.count
        return self._solved(lambda q, variance: self._greedy(q, (count >= least) | (count == self._most(count))))

    def pessimistic(self, setting):
        """Value iteration with a Bernstein penalty: Li, Shi, Chen, Chi and Wei (2024). The reward's variance counts."""
        (scale, share), (low, high), count = setting, self.model.reward_range, self.model.count
        steps = self.problem.horizon or 1 / (1 - self.gamma)

        def choose(q, variance):
            penalty = np.maximum(np.sqrt(scale * variance / count), 2 * scale * share * (high - low) * steps / count)
            return self._greedy(np.maximum(q - penalty, min(low, 0) * steps), True)

        return self._solved(choose)

    def spibb(self, least):
        """Laroche, Trichelair and Tachet des Combes (2019): thin pairs keep the log's frequencies."""
        model, trusted = self.model, self.model.count >= least
        free = model.per_state(model.logged * trusted)[model.pair_state]

        def choose(q, variance):
            policy = np.where(trusted, free * self._greedy(q, trusted | (free == 0))[0], model.logged)
            return policy, model.per_state(policy * q)

        return self._solved(choose)

    def _most(self, per_pair):
        return np.maximum.reduceat(per_pair, self.model.pair_starts[:-1])[self.model.pair_state]

    def _greedy(self, q, allowed):
        """Ties go by the log's frequencies."""
        model, scores = self.model, np.where(allowed, q, -np.inf)
        weights = (scores >= self._most(scores) - 1e-12) * model.count
        policy = weights / model.per_state(weights)[model.pair_state]
        return policy, model.per_state(policy * q)

    def _solved(self, choose):
        model, horizon, (low, high) = self.model, self.problem.horizon, self.model.reward_range
        values, policies = np.zeros(model.size), []
        for _ in range(horizon or 1500):
            (policy, values), before = choose(*model.pull(self.gamma * values)), values
            policies = [policy, *policies][: horizon or 1]
            if not horizon and np.abs(values - before).max() < 1e-6 * (high - low):
                break
        shape, actions = self.problem.model.rewards.shape, np.array(model.actions)[model.pair_action]
        table = np.tile(np.bincount(actions, model.count, shape[1]) / model.count.sum(), (len(policies), shape[0], 1))
        table[:, model.states] = 0
        table[:, np.array(model.states)[model.pair_state], actions] = policies
        return table


THRESHOLDS = (2, 3, 5, 10, 20, 50, 100)
TUNED = {
    "Thresholded": (CountedPeers.thresholded, (1, *THRESHOLDS)),
    "Pessimistic": (CountedPeers.pessimistic, [(c, share) for c in (0.1, 0.3, 1, 3) for share in (0, 0.01, 0.1, 1)]),
    "SPIBB": (CountedPeers.spibb, THRESHOLDS),
}
