"""What the real service earns in its first year, over all units. These are parts of `make studies`."""

import tempfile

import numpy as np
import vowpalwabbit

from benchmarks.report import table
from spdstream import PolicyClient
from testbed.harness import Server
from testbed.ledgers import DAY, T0
from testbed.systems import hidden, worlds
from testbed.systems.populations import population

UNITS, WEEKS, BUDGET = 600, 52, 0.03
LOOKS = {*range(7), *range(8, WEEKS, 3)}  # the weeks after which it waits for the learner


def played(world, choose, seed):
    units = population(world, UNITS, seed)
    for _ in range(WEEKS):
        units.step(choose(units))
    return units


def our_year(world, seed):
    """The units, the mean share that was outside the control, and whether a guard stopped an arm."""
    units, treated = population(world, UNITS, seed), []
    flags = (
        "--features",
        ",".join(units.names),
        *("--categories", ",".join(units.categories)) * bool(units.categories),
    )
    flags += ("--gamma", world.gamma, "--rollout", "auto", "--learning-budget", BUDGET, "--salt", f"salt-{seed}")
    with (
        tempfile.TemporaryDirectory() as folder,
        Server("run", *flags, "--publish-every", 1, "--ledger-keep", "9000d", cwd=folder) as server,
        PolicyClient(server.url, refresh_every=1e6) as client,
    ):
        for week in range(WEEKS):
            now, ids = T0 + 7 * week * DAY, units.units.tolist()
            asked = zip(units.states(), ids, units.rule(), strict=True)
            made = [client.decide(state, unit, units.actions[rule], units.actions, now) for state, unit, rule in asked]
            reward, done = units.step(np.array([units.actions.index(one.action) for one in made], int))
            for row in zip(ids, reward.tolist(), done.tolist(), strict=True):
                client.outcome(*row, time=now + 3600)
            treated += [one.arm != "control" for one in made]
            if week in LOOKS and client.flush() and server.digested(600, may_fail=True)["policy_version"]:
                client.refresh()
        rollout = server.status()["rollout"]
    return units, np.mean(treated), bool(rollout["halted"] or rollout["explorers_halted"])


def peer_year(world, seed, share):
    """Vowpal Wabbit decides for that share of the units from the first week, and learns from them."""
    peer, units = vowpalwabbit.Workspace("--cb_explore_adf --epsilon 0.2 -q sa --quiet"), population(world, UNITS, seed)
    rng, arms = np.random.default_rng(seed), [f"|a a{k}" for k in range(len(units.actions))]
    sample, seen, paid = population(world, 200, 98), [], []
    for _ in range(20):
        seen += sample.states()
        paid += sample.step(sample.rule())[0].tolist()
    numbers = [name for name in units.names if name not in units.categories and not isinstance(seen[0][name], str)]
    scales = {name: (np.mean(own := [one[name] for one in seen]), np.std(own) or 1) for name in numbers}

    def line(state):
        parts = (
            f"{n}:{(v - scales[n][0]) / scales[n][1]:.4f}" if n in scales else f"{n}={v}" for n, v in state.items()
        )
        return "shared |s " + " ".join(parts)

    for _ in range(WEEKS):
        action, states, drawn = units.rule().copy(), units.states(), {}
        for row in np.flatnonzero(units.units % UNITS < share * UNITS):
            chances = np.array(peer.predict([line(states[row]), *arms]))
            action[row] = rng.choice(len(arms), p=chances / chances.sum())
            drawn[row] = chances[action[row]]
        reward = units.step(action)[0]
        for row, chance in drawn.items():
            label = f"0:{(np.mean(paid) - reward[row]) / (np.std(paid) or 1):.4f}:{chance:.4f} "
            peer.learn([line(states[row]), *(label * bool(k == action[row]) + arm for k, arm in enumerate(arms))])
    return units


def first_years(systems=None, seeds=(0,)):
    """Each figure is the year's gain over the hand rule, as a share of the rule's takings."""
    lines = []
    for world in systems or [*(make() for make in worlds.published()), *hidden.GIVEN[1:]]:
        for seed in seeds:
            rule = played(world, lambda units: units.rule(), seed).takings
            best = played(world, lambda units: units.best(), seed).gain(rule)
            ours, share, stopped = our_year(world, seed)
            gains = (
                f"{one / abs(rule):+.1%}" for one in (best, ours.gain(rule), peer_year(world, seed, share).gain(rule))
            )
            lines.append([world.name.capitalize(), *gains, f"{share:.0%}", "yes" if stopped else "no"])
            print(lines[-1], flush=True)
    table(["System", "The best policy", "spdstream", "Vowpal Wabbit", "Units outside the control", "Halted"], lines)


def dear_years(seeds=range(7), systems=(worlds.markdown, worlds.battery, worlds.hill_car)):
    """Where random actions are dear: the year's true gain, as a share of the rule's takings. A star marks a halt."""
    lines = []
    for world in (make() for make in systems):
        lines.append([world.name.capitalize()])
        for seed in seeds:
            rule = played(world, lambda units: units.rule(), seed).takings
            ours, _, stopped = our_year(world, seed)
            lines[-1].append(f"{ours.gain(rule) / abs(rule):+.1%}{'*' * stopped}")
    table(["System", *(f"Seed {seed}" for seed in seeds)], lines)
