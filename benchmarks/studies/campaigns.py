"""Nightly campaigns: caps, money and actions with parts. These are parts of `make studies`."""

import itertools
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from benchmarks.report import table
from spdstream import FeatureSPD, PolicyClient
from testbed.harness import Server, command
from testbed.systems import meal_kits

_QUICKLY = ("--publish-every", 1, "--ledger-keep", "9000d")


@contextmanager
def warm_service(shop, seed, nights, *flags, config=""):
    """The service, once it has learned from so many nights of the old campaigns, a fifth of them random."""
    with tempfile.TemporaryDirectory() as folder:
        shop.back_fill(nights, 0.2).to_parquet(f"{folder}/old.parquet")
        Path(folder, "own.toml").write_text(config)
        usual = ("--config", "own.toml", "--salt", f"salt-{seed}", "--publish-every", 45, "--ledger-keep", "9000d")
        with Server("run", *meal_kits.FLAGS, *usual, *flags, cwd=folder) as server:
            roles = ("--unit", "customer", "--time", "time", "--action", "action", "--reward", "profit")
            load = command("load", "old.parquet", "--as", "decisions", *roles, "--metrics", "discount")
            subprocess.run([*load, "--url", server.url], cwd=folder, check=True, capture_output=True)
            server.digested(900)
            with PolicyClient(server.url) as client:
                yield server, client


def traded(shop, server, client, weeks, every=14):
    """Arms, discounts and expected profits, as (nights, customers). It waits for the learner `every` so many nights."""
    nights = []
    for night in range(7 * weeks):
        if night % every == every // 2:
            server.digested(900)
        nights.append(shop.trade(client))
    return map(np.array, zip(*nights, strict=True))


def meal_kit_shop(seeds=range(5), customers=1000, weeks=4):
    """What the learned arm earns over the old rule, as a share of what the tuned rule does, for the same customers."""
    lines, rule = [], meal_kits.tuned_rule()
    for seed in seeds:
        shop = meal_kits.Shop(customers, seed)
        with warm_service(shop, seed, 364, "--rollout", 0.8) as (server, client):
            old = shop.earnings(meal_kits.Shop.by_the_old_rule, 7 * weeks)
            tuned = shop.earnings(lambda own: own.by_rule(*rule), 7 * weeks)
            arms, _, expected = traded(shop, server, client, weeks)
        old, tuned, learned = (one[arms[0] == "learned"].mean() for one in (old, tuned, expected.mean(axis=0)))
        lines.append([seed, *(f"{one:.3f}" for one in (old, tuned, learned)), f"{(learned - old) / (tuned - old):.0%}"])
        print(lines[-1], flush=True)
    table(["Seed", "The old rule, a night", "The tuned rule", "The learned arm", "Its share of the gain"], lines)


def weekly_money(seeds=range(3), shops=((3000, False), (30_000, False), (12_000, True)), weeks=8):
    """A limit of 0.5 a customer, and one decision a week. Families redeem far more of a discount than couples do.

    In brackets is what the week's decisions would cost on average, without the luck of who redeems.
    """
    lines = []
    for (size, rotates), seed in itertools.product(shops, seeds):
        config = f'[[budgets]]\nname = "discounts"\nmetric = "discount"\nlimit = {size / 2}\nper = "7d"\n'
        rng, units, spent = np.random.default_rng(seed), np.arange(size), []
        appeals = rng.lognormal(0, 0.1, weeks) if rotates else None
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "own.toml").write_text(config)
            flags = ("--features", "plan", "--one-step", "--rollout", 0.8, "--config", "own.toml", "--salt", seed)
            flags += ("--action-parts", "offer,creative") * rotates
            with Server("run", *flags, *_QUICKLY, cwd=folder) as server, PolicyClient(server.url) as client:
                for week in range(weeks):
                    spent.append(meal_kits.a_week_of_discounts(client, units, week, rng, appeals))
                    server.digested(300)
        name = f"{size:,}" + ", with creatives" * rotates
        lines.append([name, seed, *(f"{2 * paid / size:.0%} ({2 * mean / size:.0%})" for paid, mean in spent)])
    table(["Customers", "Seed", *(f"Week {week + 1}" for week in range(weeks))], lines)


def money_under_caps(seeds=range(2), customers=3000, limit=600, weeks=5):
    """The meal-kit shop, after ten weeks of old campaigns. Its best days for a message are not the old rule's."""
    lines, config = [], f'[[budgets]]\nname = "discounts"\nmetric = "discount"\nlimit = {limit}\nper = "7d"\n'
    for seed in seeds:
        shop = meal_kits.Shop(customers, seed)
        with warm_service(shop, seed, 70, "--rollout", 0.8, "--publish-every", 1, config=config) as (server, client):
            _, discounts, _ = traded(shop, server, client, weeks, every=1)
        lines.append([seed, *(f"{week.sum() / limit:.0%}" for week in np.split(discounts, weeks))])
        print(lines[-1], flush=True)
    table(["Seed", *(f"Week {week + 1}" for week in range(weeks))], lines)


def action_parts(seeds=range(100, 220), rows=4000):
    """36 actions of three parts, tried unevenly. Each figure is how far a pick falls short of the best possible one.

    A pick counts for its expected worth, given the log and the way that worths are drawn. That has the same mean as its
    true worth, and far less noise. In brackets are the logs in which no gain is claimed, so that a default would stand.
    """
    actions, lines = list(itertools.product(("email", "push", "sms"), (0, 10, 20), "abcd")), []
    codes = np.array([[part == value for part, values in zip(action, zip(*actions, strict=True), strict=True)
                       for value in dict.fromkeys(values)] for action in actions], float)  # fmt: skip
    for name, added, joint in (
        ("The parts add up", 1.5, 0),
        ("They also interact", 1.5, 2),
        ("They only interact", 0, 2.5),
    ):
        losses, unclaimed, prior = [], [], added**2 * codes @ codes.T + joint**2 * np.eye(len(actions))
        for rng in map(np.random.default_rng, seeds):
            worth = codes @ rng.normal(0, added, codes.shape[1]) + rng.normal(0, joint, len(actions))
            taken = rng.choice(len(actions), rows, p=rng.dirichlet(np.full(len(actions), 3)))
            log = {"state": {"plan": rng.choice(["a", "b"], rows)}, "reward": rng.normal(worth[taken], 20)}
            picks = [(codes @ np.linalg.lstsq(codes[taken], log["reward"], rcond=None)[0]).argmax()]
            for labels in (["-".join(map(str, action)) for action in actions], actions):
                learner = FeatureSPD(0, seed=0)
                learner.learn_many(log | {"next_state": log["state"], "action": [labels[one] for one in taken]})
                picks.append(labels.index(learner.policy().best({"plan": "a"})))
                unclaimed.append(learner.policy().entry({"plan": "a"}).gain is None)
            counts, sums = (np.bincount(taken, column, len(actions)) for column in (None, log["reward"]))
            expected = prior @ np.linalg.solve(counts[:, None] * prior + 20**2 * np.eye(len(actions)), sums)
            losses.append(expected.max() - expected[picks])
        least, plain, ours = np.transpose(losses)
        behind = ours - min(least, plain, key=np.mean)
        named = (f"{np.mean(one):.2f} ({sum(unclaimed[k::2])})" for k, one in enumerate((plain, ours)))
        lines.append(
            [name, f"{least.mean():.2f}", *named, f"{behind.mean():.2f} ± {behind.std() / len(ours) ** 0.5:.2f}"]
        )
    table(["Worth", "Least squares on the parts", "As plain names", "With parts", "Less the better other"], lines)


def rotating_creatives(fortnights=52, rows=2000):
    """Two of six creatives are replaced each fortnight. The learner's actions, and its checkpoint's size."""
    rng, learner, lines = np.random.default_rng(0), FeatureSPD(0, seed=0), []
    for fortnight in range(fortnights):
        menu = list(itertools.product(("email", "push"), (0, 10, 20), (f"c{2 * fortnight + k}" for k in range(6))))
        taken, state = [menu[one] for one in rng.integers(len(menu), size=rows)], {"plan": rng.choice(["a", "b"], rows)}
        best = f"c{2 * fortnight + 1}"
        reward = rng.normal([5 * (action[2] == best) for action in taken], 3)
        log = {"state": state, "next_state": state, "action": taken, "reward": reward, "unit": np.arange(rows)}
        learner.learn_many(log | {"time": np.full(rows, fortnight * 14 * 86_400.0)})
        if fortnight % 13 == 12:
            policy = learner.policy()
            pick = policy.best({"plan": "a"}, allowed=menu, default=menu[0])
            names, size = len(policy.snapshot.fallback.actions), len(policy.to_json())
            lines.append([fortnight + 1, 36 + 12 * fortnight, names, f"{size:,}", pick[2] == best])
    table(["Fortnights", "Names so far", "Actions held", "The snapshot's bytes", "It picks the best creative"], lines)
