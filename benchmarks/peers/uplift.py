"""Real trials, their splits, and what two peers would do on each. It runs in an environment of its own.

python -m benchmarks.peers.uplift FOLDER [WELFARE_LOG]
"""

import sys
from pathlib import Path

import causaldata
import numpy as np
import pandas as pd
from econml.dml import CausalForestDML
from lightgbm import LGBMRegressor
from sklearn.dummy import DummyClassifier

SPLITS, TAUGHT = 5, 0.6


def trials(welfare):
    """Each randomized trial in `causaldata`: its rows, action, outcome, and the fields that are no features."""
    listed = {
        "thornton_hiv": ("any", "got", ["tinc", "villnum"]),
        "nsw_mixtape": ("treat", "re78", ["data_id"]),
        "black_politicians": ("treat_out", "responded", []),
        "social_insure": ("default", "takeup_survey", ["address", "village", "pre_takeup_rate"]),
    }
    found = {name: (getattr(causaldata, name).load_pandas().data, *roles) for name, roles in listed.items()}
    return found | ({"welfare": (pd.read_csv(welfare), "wording", "answer", [])} if welfare else {})


def boosted():
    return LGBMRegressor(n_estimators=100, learning_rate=0.05, num_leaves=8, min_child_samples=50, n_jobs=1, verbose=-1)


def split(fields, action, reward, seed):
    """Which rows are taught, each row's doubly robust score for the effect, and each peer's estimate of it."""
    taught = np.random.default_rng(seed).random(len(action)) < TAUGHT
    filled = np.where(np.isnan(fields), np.nanmedian(fields[taught], axis=0), fields)
    forest = CausalForestDML(
        model_y=boosted(), model_t=DummyClassifier(), discrete_treatment=True, n_jobs=1, random_state=seed
    ).fit(reward[taught], action[taught], X=filled[taught])
    means = [
        boosted().fit(fields[rows], reward[rows]).predict(fields) for a in (0, 1) for rows in [taught & (action == a)]
    ]
    chance = action.mean()
    surplus = np.where(action, (reward - means[1]) / chance, (means[0] - reward) / (1 - chance))
    effects = {"forest": forest.effect(filled), "boosted": means[1] - means[0]}
    return {"taught": taught, "score": means[1] - means[0] + surplus} | effects


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for name, (rows, arm, outcome, others) in trials(sys.argv[2] if len(sys.argv) > 2 else None).items():
        if not (path := folder / f"{name}.npz").exists():
            rows = rows.dropna(subset=[arm, outcome])
            fields = rows.drop(columns=[arm, outcome, *others]).astype(float)
            action, reward = pd.factorize(rows[arm], sort=True)[0], rows[outcome].to_numpy(float)
            splits = [split(fields.to_numpy(), action, reward, seed) for seed in range(SPLITS)]
            by_split = {key: np.array([one[key] for one in splits]) for key in splits[0]}
            np.savez(path, names=list(fields), fields=fields, action=action, reward=reward, **by_split)
