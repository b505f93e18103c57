"""Systems whose fields are not the whole state. These are parts of `make studies`."""

import time

import numpy as np
from msgspec.structs import replace

from benchmarks.peers import step_count as jitai
from benchmarks.report import table
from spdstream import SPD, FeatureSPD, Limits
from spdstream.data.raw import to_raw_batch
from spdstream.forecast.estimate import lift_warnings, verdict_on
from spdstream.forecast.holdout import Holdout
from testbed.systems import further_worlds, hidden, noisy, raw_logs, worlds
from testbed.systems.following import actor, table_actor

SEEDS, ROWS = range(10, 15), 30_000


def fitted(world, rows, **settings):
    learner = FeatureSPD(world.gamma, **settings)
    learner.learn_many(rows)
    return learner.policy()


def hidden_state(systems=hidden.GIVEN + hidden.FURTHER, seeds=SEEDS):
    """The gap left, with no flag and with `memory=True`."""
    lines = []
    for world in systems:
        policies = [fitted(world, world.log(ROWS, seed), memory=True) for seed in seeds]
        values = np.array(
            [[world.value(actor(world, policy, remembers)) for remembers in (0, 1)] for policy in policies]
        )
        gaps, said = world.gap_left(values), np.array([policy.snapshot.memory.adds for policy in policies])
        covers = np.abs(np.diff(values).ravel() - said[:, 0]) <= 2 * said[:, 1] + 0.02 * np.ptp(world.anchors[1:])
        cells = [f"{gap.mean():.2f} ({gap.max():.2f})" for gap in gaps.T]
        lines.append(
            [world.name, f"{world.gap_left(world.anchors[0]):.2f}", *cells, f"{covers.sum()} of {len(covers)}"]
        )
    table(["System", "The log", "No flag (worst)", "With memory (worst)", "What memory adds is covered"], lines)


def other_logs(kinds=(hidden.Annoyance, hidden.Fatigue, hidden.Leads, hidden.Churn, hidden.Courting), seeds=SEEDS[:3]):
    """Logs in which the commonest action is not the one that leaves no trace."""
    for title, logging in (("Every action alike", {"explore": 1.0}), ("An old rule that acts", {"logged": 1})):
        print(title)
        hidden_state([kind(**logging) for kind in kinds], seeds)


def held_out(world, seed):
    """As `fit --holdout 0.2`. Yields a policy from the first steps, its forecast on the rest, and those steps."""
    columns = world.log(ROWS, seed)
    rows, fresh = to_raw_batch(columns, Limits()), Holdout(Limits())
    is_held = columns["time"] >= np.quantile(columns["time"], 0.8)
    fresh.add_earlier(rows[~is_held])
    fresh.add(rows[is_held])
    remembering = fitted(world, rows[~is_held], memory=True)
    for policy in (remembering.amended(memory=replace(remembering.snapshot.memory, policy=None)), remembering):
        yield policy, fresh.evaluation(policy)(lambda share: None), np.unique(columns["time"][is_held]).astype(int)


def true_lift(world, policy, steps, units=3000):
    """Over the log, for the units that the log has led through one of these numbers of `steps`."""
    lifts = []
    for start in steps[[len(steps) // 4, 3 * len(steps) // 4]]:
        values = []
        for act in (actor(world, policy, remembers=True), world.behaviour(3)):
            before = world.behaviour(4)
            played = world.play(
                lambda x, h, past, a=act, b=before, s=start: (a if len(past) >= s else b)(x, h, past),
                units,
                start + int(4 / (1 - world.gamma)),
                98,
            )[start:]
            values.append(
                sum(world.gamma**t * s["reward"] @ s["alive"] for t, s in enumerate(played)) / played[0]["alive"].sum()
            )
        lifts.append(values[0] - values[1])
    return np.mean(lifts)


def hidden_forecasts(systems=hidden.GIVEN + hidden.FURTHER, seeds=SEEDS):
    """Each log gives two policies: the mix, and the rules that remember."""
    lines = []
    for world in systems:
        counts = np.zeros(5, int)
        for policy, lift, steps in (run for seed in seeds for run in held_out(world, seed)):
            truth, has_number = true_lift(world, policy, steps), lift.lift is not None
            is_advised = verdict_on(lift, [*policy.snapshot.notes, *lift_warnings(lift)]).startswith("Use")
            is_worse = truth < 0 or world.value(actor(world, policy, remembers=True)) < max(world.anchors[:2])
            counts += [
                1,
                has_number,
                has_number and lift.lift_low <= truth <= lift.lift_high,
                is_advised,
                is_advised and is_worse,
            ]
        lines.append([world.name, *counts])
    table(["System", "Runs", "With a number", "Cover", "Advised", "Advised, and worse"], lines)


def as_table(columns):
    """The segment is the whole state."""
    return columns | {role: columns[role]["segment"] for role in ("state", "next_state")}


def hidden_tables(systems=hidden.GIVEN[:5], seeds=SEEDS[:2]):
    """The table learner, which sees only the segment: the gap left without the units, with them, and with memory."""
    lines = []
    for world in systems:
        gaps = []
        for seed in seeds:
            rows, bare, learner = as_table(world.log(ROWS, seed)), SPD(world.gamma), SPD(world.gamma, memory=True)
            bare.learn_many({name: column for name, column in rows.items() if name != "unit"})
            learner.learn_many(rows)
            policies = (bare.policy(), False), (policy := learner.policy(), False), (policy, True)
            gaps.append([world.gap_left(world.value(table_actor(world, *one), 1000)) for one in policies])
        lines.append([world.name, *(f"{gap:.2f}" for gap in np.mean(gaps, axis=0))])
    table(["System", "Without units", "No flag", "With memory"], lines)


def noisy_fields():
    """A gift pays through a goodwill that the log holds only with noise. All visits should get one."""
    lines = []
    for world in map(noisy.Goodwill, (0, 0.2, 0.5, 0.9)):
        gifts, lifts = [], [noisy.forecast_of_gifts(world, 1000, seed) for seed in SEEDS]
        for seed in SEEDS:
            policy, scores = fitted(world, world.log(1000, 20, seed)), world.log(100, 20, 99)["state"]["score"].tolist()
            gifts.append(np.mean([policy.probabilities({"score": score})["gift"] for score in scores]))
        middle, low, high = np.array([(lift.lift, lift.lift_low, lift.lift_high) for lift in lifts]).T
        covers = f"{np.sum((low <= world.lift) & (world.lift <= high))} of {len(lifts)}"
        lines.append(
            [world.noise, f"{np.mean(gifts):.0%}", f"{middle.mean():.2f} ± {np.mean(high - low) / 2:.2f}", covers]
        )
    print(f"The true lift of a gift at every visit is {world.lift:.2f}.")
    table(["Noise", "Gifts", "Its forecast", "Covers"], lines)


def step_count(seeds=SEEDS):
    """StepCountJITAI: the mean return of an episode, from 20,000 random rows."""
    lines = []
    for seed in seeds:
        rows, bare, learner = (
            jitai.random_log(20_000, seed),
            raw_logs.configured(memory=False)(seed=0),
            FeatureSPD(memory=True, seed=0),
        )
        bare.learn_many(rows)
        learner.learn_many(rows)
        runs = (bare.policy(), False), (policy := learner.policy(), False), (policy, True)
        lines.append([seed, *(round(jitai.mean_return(*run)) for run in runs)])
    lines.append(["Mean", *np.mean(lines, axis=0)[1:].round().astype(int)])
    table(["Seed", "Without the test", "No flag", "With memory"], lines)


def observed(seeds=SEEDS[:3]):
    """Systems whose fields are the whole state, with each row's unit: what the test for hidden state costs there."""
    lines = []
    for world in (make() for make in (*worlds.published(), *further_worlds.written_later())):
        alarms, gaps, seconds = 0, [], []
        for seed in seeds:
            rows = raw_logs.as_columns(world, world.log(ROWS, seed))
            rows["unit"] = np.arange(ROWS) % max(ROWS // world.length, 1)
            for kind in (raw_logs.configured(memory=False), FeatureSPD):
                learner, began = kind(world.gamma, raw_logs.categories(world)), time.process_time()
                learner.learn_many(rows)
                policy = learner.policy()
                seconds.append(time.process_time() - began)
                gaps.append(raw_logs.gap_left(world, policy))
            alarms += policy.snapshot.memory is not None
        (before, now), (took, takes) = (np.reshape(pairs, (-1, 2)).mean(axis=0) for pairs in (gaps, seconds))
        lines.append([world.name, f"{alarms} of {len(seeds)}", f"{before:.3f}", f"{now:.3f}", f"{takes / took:.2f}"])
    table(["System", "Alarms", "Gap left without the test", "With it", "Time, over that without"], lines)
