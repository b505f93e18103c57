"""Logs that tempt a wrong number, through the commands. Each function says whether the answer was right."""

import contextlib
import io
import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from spdstream import SPD, Budget, Limits, Policy, evaluate
from spdstream.cli import settings
from spdstream.cli.commands.evaluate import run_evaluate
from spdstream.cli.commands.fit import run_fit
from spdstream.cli.reading import Reading
from spdstream.data.batch import to_batch
from spdstream.mdp import systems
from spdstream.mdp.fleet import Fleet, with_experiments
from spdstream.mdp.logs import draw_actions
from spdstream.service.protocols import Values
from spdstream.service.spending import Spending
from testbed.decoding import Decoding
from testbed.systems import problems

MONTH = 30 * 86_400


class Business:
    """Customers in four moods, who pay, drift and leave. The old rule favours another action in each mood."""

    def __init__(self, actions, churn, seed):
        rng = self.rng = np.random.default_rng(seed)
        self.rule = with_experiments(np.eye(actions)[np.arange(4) % actions], 0.6)
        self.churn = churn * rng.uniform(0.7, 1.3, (4, 1)) * np.linspace(1.5, 0.5, actions)
        self.bill, self.moves = rng.uniform(10, 30, (4, 1)) - np.arange(actions), rng.dirichlet(np.ones(4), 4)

    def log(self, customers=8000, months=3):
        rng, parts = self.rng, []
        who, mood = np.arange(customers), rng.integers(4, size=customers)
        for month in range(months):
            action = draw_actions(self.rule, mood, rng)
            gone, after = rng.random(len(who)) < self.churn[mood, action], draw_actions(self.moves, mood, rng)
            row = {"customer": who, "at": 1.7e9 + month * MONTH + who, "mood": mood, "action": action}
            parts.append(pd.DataFrame(row | {"reward": self.bill[mood, action], "after": after, "gone": gone}))
            who, mood = who[~gone], after[~gone]
        return pd.concat(parts)


BUSINESSES = {"Two offers": (2, 0.1), "Four offers": (4, 0.2)}


@contextlib.contextmanager
def saved(rows):
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(path := Path(folder) / "log.csv", index=False)
        yield path


def printed(command, *arguments):
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO())) as out, contextlib.redirect_stderr(io.StringIO()):
        command(*arguments, True)
    return json.loads(out.buffer.getvalue())


def fitted(path, **flags):
    output = path.with_name("policy.json")
    return printed(run_fit, settings.Fit(**flags), [str(path)], str(output), None, None), output


def doubts(rows, **flags):
    """The warnings about a log, without the cost of learning from it."""
    with saved(rows) as path:
        reading = Reading(settings.Fit(**flags), [str(path)])
        for _ in reading.batches(lambda batch: {}):
            pass
        return [doubt.text for doubt in reading.doubts()]


def world_rows(world, seed):
    fields, action, following, reward, done, _ = world.log(20_000, seed)
    rows = pd.DataFrame(np.hstack([fields, following]), columns=[*world.columns, *(f"next_{c}" for c in world.columns)])
    return rows.assign(action=action, reward=reward, done=done)


def coarse_bin(case, seed):
    world, read = case
    rows = world_rows(world, seed)
    found = doubts(rows, bin={read: [float(rows[read].quantile(0.97))]})
    return any(f"of '{read}' hides the old rule" in text for text in found)


def field_left_out(case, seed):
    world, read = case
    found = doubts(world_rows(world, seed), features=[name for name in world.fields if name != read])
    return any(read in text and "outside the state" in text for text in found)


def clean_fields(case, seed):
    """Beside the state: three meaningless fields, and one that is worked out from the state."""
    world, read = case
    rows = world_rows(world, seed)
    return not doubts(rows.assign(high=rows[read] > rows[read].median()), features=list(world.fields))


def rare_rewards(case, seed):
    """Every action is the same, so the true lift is 0. Whether the interval covers it, or None if there is none."""
    (states, actions, chance), rng = case, np.random.default_rng(seed)

    def log(size):
        state, following = rng.integers(states, size=(2, size))
        paid = 40.0 * (rng.random(size) < chance)
        return {"state": state, "action": rng.integers(actions, size=size), "next_state": following, "reward": paid}

    learner = SPD(0.9)
    learner.learn_many(log(24_000))
    lift = evaluate(learner.policy(), log(6000))
    return None if lift.lift is None else lift.lift_low <= 0 <= lift.lift_high


def survivors(case, seed):
    rows, values = Business(*case, seed).log(), []
    for flags in ({"next_state": ["after"]}, {"episode": "customer", "time": "at"}):
        with saved(rows) as path:
            policy = Policy.load(fitted(path, state=["mood"], done="gone", **flags)[1])
        values.append(np.mean([policy.value(mood) for mood in range(4)]))
    return abs(values[1] / values[0] - 1) <= 0.03


def monthly_rows(case, seed):
    """On a stream, with no expiry set, only each survivor's last row may be left waiting."""
    rows = Business(*case, seed).log(2000, 6)
    decoder = Decoding(state=("mood",), done="gone", episode="customer", time="at", outcome_wait=0)
    decoded = decoder.decode(Values.of(rows.to_json(orient="records", lines=True).encode().splitlines()))
    return not decoded.skipped["unstitched"] and len(decoded.batch) + decoder.joiner.open >= len(rows)


def forgotten_ending(case, seed):
    rows = Business(*case, seed).log(4000, 6).drop(columns="after")
    found = doubts(rows, state=["mood"], episode="customer", time="at")
    return any("differ by action" in text and "'gone' looks like an ending" in text for text in found)


def clean_episodes(case, seed):
    rows = Business(*case, seed).log(4000, 6).drop(columns="after")
    return not doubts(rows, state=["mood"], episode="customer", time="at", done="gone")


def training_file(case, seed):
    """It must be noticed, and a fresh log must not be taken for it."""
    business, flattered = Business(*case, seed), []
    with saved(business.log(2000)) as path, saved(business.log(2000)) as fresh:
        policy = fitted(path, state=["mood"], next_state=["after"], done="gone")[1]
        for log in (path, fresh):
            warnings = printed(run_evaluate, settings.Evaluate(), policy, [str(log)])["warnings"]
            flattered.append(any("flattered" in text for text in warnings))
    return flattered == [True, False]


def epoch_steps(case, seed):
    try:
        doubts(Business(*case, seed).log(500), state=["mood"], episode="customer", step="at", done="gone")
    except ValueError as error:
        return "use --time" in str(error)
    return False


def real_spending(case, seed, corrected=True):
    """What a fleet that acts on each new policy spends in its last 100,000 decisions, over the limit."""
    (model, gamma, costs, limit), rng = case, np.random.default_rng(seed)
    budgets = [Budget("cost", dict(enumerate(costs)), limit)]
    learner, spending, policy = SPD(gamma, budgets=budgets), Spending(budgets), None
    fleet, rule, spent = Fleet(model, 1000, rng), problems.Problem("", model, gamma).logging_rule(rng), []
    for cycle in range(70):
        shares = rule if cycle < 20 else model.table(policy)[0]
        for _ in range(5):
            batch = to_batch(log := fleet.step(shares), Limits())
            learner.learn_many(batch)
            spending.observe(batch, policy)
            spent.append(costs[log["action"]].mean())
        if cycle >= 19:
            spending.correct(policy if corrected else None)
            learner.planned_budgets = spending.planned
            policy = learner.policy()
    return np.mean(spent[-100:]) / limit - 1


def budget_cases():
    return {
        "Inventory": (systems.inventory(), 0.8, np.sign(np.arange(16.0)), 0.25),
        "Garnet": (systems.garnet(50, 5), 0.7, np.eye(5)[:3].sum(axis=0), 0.2),
    }


def budget(case, seed):
    return abs(real_spending(case, seed)) <= 0.03
