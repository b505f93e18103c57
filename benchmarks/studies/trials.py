"""Held-out gain on real randomized trials, beside a causal forest and a boosted model for each action."""

import argparse
import subprocess
from pathlib import Path

import numpy as np

from benchmarks.report import table
from spdstream import FeatureSPD

CACHE = Path(__file__).parents[2] / ".cache"


def ours(trial, taught, reward):
    """The policy's probability of treating each held-out row, and its number of rules."""
    names, fields = trial["names"].tolist(), trial["fields"]
    state, learner = dict(zip(names, fields[taught].T, strict=True)), FeatureSPD(gamma=0)
    rows = {"action": trial["action"][taught], "reward": reward[taught], "done": taught[taught]}
    learner.learn_many(rows | {"state": state, "next_state": state})
    policy = learner.policy()
    records = (dict(zip(names, row, strict=True)) for row in fields[~taught].tolist())
    return np.array([policy.probabilities(record)[1] for record in records]), len(policy.states)


def gains(trial, centred):
    """By split: the gain over the trial's own mix of actions, ours and then each peer's, and our number of rules.

    If `centred`, each action's mean is taken off its rewards, so that only targeting can gain.
    """
    action, reward = trial["action"], trial["reward"]
    means = np.array([reward[action == arm].mean() for arm in (0, 1)]) * centred
    shift = means[1] - means[0]
    for split, taught in enumerate(trial["taught"]):
        own, rules = ours(trial, taught, reward - means[action])
        treated = [own, *(trial[peer][split, ~taught] > shift for peer in ("forest", "boosted"))]
        score = trial["score"][split, ~taught] - shift
        yield [*(np.mean((chance - action.mean()) * score) for chance in treated), rules]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("welfare", nargs="*", help="a CSV file of the General Social Survey's trial of a wording")
    welfare, folder = parser.parse_args().welfare, CACHE / "trials"
    folder.mkdir(parents=True, exist_ok=True)
    subprocess.run([CACHE / "uplift/bin/python", "-m", "benchmarks.peers.uplift", folder, *welfare], check=True)
    rows, sizes = [], []
    for path in sorted(folder.glob("*.npz")):
        trial = dict(np.load(path))
        for centred in (False, True):
            *found, rules = np.array(list(gains(trial, centred))).T
            cells = [f"{gain.mean():.3g} ± {gain.std(ddof=1):.2g}" for gain in found]
            rows.append([path.stem, "centred" if centred else "as logged", *cells, f"{np.median(rules):.0f}"])
            sizes += rules.tolist()
    table(["Trial", "Rewards", "FeatureSPD", "Causal forest", "LightGBM for each action", "Rules"], rows)
    print(
        f"Means and standard deviations over the splits. Rules: median {np.median(sizes):.0f}, most {max(sizes):.0f}."
    )


if __name__ == "__main__":
    main()
