"""One history, however it arrives, gives one export, one sample and one experiment."""

import csv
import io
import math
from collections import defaultdict
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spdstream.data.batch import join_batches
from spdstream.learners.features.log import Log
from spdstream.learners.features.sample import Sample
from spdstream.ledger import sealing
from spdstream.policy.snapshot import Rollout
from testbed.decoding import Decoding
from testbed.ledgers import DAY, T0, Ledger, history
from tests.connectors.decoding import values_of

HALF = Rollout(0.5, 0, "salt", phase=1)
COSTS, LOOK_AHEAD = {"coupon": 2.0}, 5.0 * DAY


def plainly_joined(records):
    """By unit and time: each decision, its unit's next, and its outcomes."""
    decisions = sorted((r for r in records if "state" in r), key=lambda r: (r["unit"], r["time"]))
    outcomes = defaultdict(list)
    for paid in (r for r in records if "reward" in r):
        own = [d for d in decisions if str(d["unit"]) == paid["unit"]]
        named = [d for d in own if d["decision_id"] == paid.get("decision_id")]
        outcomes[id(named[0] if named else [d for d in own if d["time"] <= paid["time"]][-1])].append(paid)
    for one, following in zip(decisions, [*decisions[1:], None], strict=True):
        goes_on = following and following["unit"] == one["unit"] and not any(o["done"] for o in outcomes[id(one)])
        yield one, following if goes_on else None, outcomes[id(one)]


def delivered(ledger, records, rng):
    """Shuffled, with repeats, in runs from two sources, and merged now and then."""
    sent = [records[k] for k in rng.permutation([*range(len(records)), *rng.integers(len(records), size=80)])]
    cuts = [0, *np.sort(rng.integers(1, len(sent), 3)), len(sent)]
    for first, last in pairwise(cuts):
        if first < last:
            ledger.add(sent[first:last], str(rng.choice(["one", "other"])))
            sealing.compact(ledger.engine, "2030-01-01")
    return ledger


def rows_of(batch):
    ends = [None if done else state for state, done in zip(batch.next_fields.records(), batch.done, strict=True)]
    rows = zip(batch.time.tolist(), batch.fields.records(), batch.action.tolist(), ends, batch.reward, strict=True)
    return sorted(((t, s["x"], a, j["x"] if j else -1, round(r, 9)) for t, s, a, j, r in rows))


@settings(max_examples=4)
@given(st.integers(0, 10**6))
def test_the_order_of_arrival_changes_nothing(tmp_path_factory, seed):
    rng = np.random.default_rng(seed)
    records, found = history(rng, HALF), []
    for _ in range(2):
        ledger = delivered(Ledger(tmp_path_factory.mktemp("ledger"), features=("x",), action_costs=COSTS), records, rng)
        batch, sample = join_batches(ledger.transitions(look_ahead=LOOK_AHEAD)), Sample(100)
        sample.add(Log.of(batch), batch.serial)
        found.append((ledger.export(), rows_of(batch), sample.log().reward.tolist(), ledger.experiment(HALF)))
        assert ledger.folder.notes.repeated == 80
    export, rows, _, result = found[0]
    assert found[1][:3] == found[0][:3] and len(found[0][2]) == 100
    assert found[1][3].lift_low == pytest.approx(result.lift_low) and found[1][3].units == result.units

    expected, exported, totals = [], set(), defaultdict(lambda: defaultdict(float))
    for one, following, outcomes in plainly_joined(records):
        cost = COSTS.get(one["action"], 0)
        earned = sum(paid["reward"] for paid in outcomes) - cost
        worth = sum(paid["reward"] * math.exp((one["time"] - paid["time"]) / LOOK_AHEAD) for paid in outcomes) - cost
        after = following["state"]["x"] if following else -1
        expected.append((one["time"], one["state"]["x"], one["action"], after, round(worth, 9)))
        exported.add((str(one["unit"]), one["decision_id"], one["state"]["x"], one["arm"], earned))
        totals[one["arm"]][one["unit"]] += earned
    table = list(csv.DictReader(io.StringIO(export.decode())))
    assert rows == sorted(expected) and len(table) == len(exported)
    assert {(r["unit"], r["decision_id"], int(r["x"]), r["arm"], float(r["reward"])) for r in table} == exported
    learned, control = (np.mean(list(totals[arm].values())) for arm in ("learned", "control"))
    assert result.raw_lift == pytest.approx(learned - control) and result.units["learned"] == len(totals["learned"])


@settings(max_examples=4)
@given(st.integers(0, 10**6))
def test_the_ledger_and_the_join_of_files_mean_the_same(tmp_path_factory, seed):
    records, fields = history(np.random.default_rng(seed), HALF), {"features": ("x",), "action_costs": COSTS}
    files = Decoding(whole_log=True, ends_at_last_row=True, episode="unit", **fields)
    files.decode(values_of(records))
    expected = join_batches([joined.batch for joined in files.joiner.finish()])
    ledger = Ledger(tmp_path_factory.mktemp("ledger"), **fields).add(records)
    middle, ripe = T0 + 6 * DAY, files.joiner.ripe.until
    assert ripe > T0 + 10 * DAY
    found = ledger.transitions(until=middle) + ledger.transitions(middle, ripe)
    assert rows_of(join_batches(found)) == rows_of(expected)


def test_reading_the_units_in_several_cohorts_gives_the_same_result(tmp_path):
    ledger = Ledger(tmp_path, features=("x",)).add(history(np.random.default_rng(0), HALF))
    whole, in_parts = ledger.experiment(HALF), ledger.experiment(HALF, buckets=2)
    assert (in_parts.units, in_parts.raw_lift) == (whole.units, pytest.approx(whole.raw_lift))
    assert (in_parts.lift_low, in_parts.rate) == pytest.approx((whole.lift_low, whole.rate))
