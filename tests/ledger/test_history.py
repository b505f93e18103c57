"""One history, however it arrives, gives one answer: in the kept tables, in a rebuild, from the export, and by hand."""

import csv
import io
import math
from collections import defaultdict
from contextlib import closing
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from spdstream.cli import settings as flags
from spdstream.cli.reading import Reading
from spdstream.data.batch import join_batches
from spdstream.data.columns import Problems
from spdstream.data.keys import keys_of_texts
from spdstream.experiment.plan import Plan
from spdstream.ledger.manifest import Void
from spdstream.policy.snapshot import Rollout
from spdstream.service.analysis import Timing
from testbed.ledgers import DAY, T0, Ledger, Worked, history
from tests.ledger.by_hand import ZONE, ByHand, awkward_history, seconds

HALF = Rollout(0.5, 0, "salt", phase=1)
COSTS, LOOK_AHEAD = {"coupon": 2.0}, 5.0 * DAY
RECKONING = {"ripe_age": DAY / 2, "money_age": DAY / 4}
VOIDS = (Void(T0 + 7.5 * DAY, T0 + 7.75 * DAY), Void(T0 + 11 * DAY, T0 + 11.5 * DAY, "outcomes"))
ERASED = ("3", "4", "account-6")
KEPT_FROM = T0 + 3 * DAY


def rows_of(batches):
    batch = join_batches(batches)
    ends = [-1 if done else state for state, done in zip(batch.next_state.tolist(), batch.done, strict=True)]
    columns = (batch.time.round(3).tolist(), batch.state.tolist(), batch.action.tolist(), ends, batch.reward.round(6))
    return sorted(zip(*columns, strict=True))


def delivered(ledger, records, rng):
    """Shuffled, with repeats, in pieces from two sources. The repairs come between any two of them."""
    sent = [records[k] for k in rng.permutation([*range(len(records)), *rng.integers(len(records), size=80)])]
    cuts = [0, *np.sort(rng.choice(np.arange(1, len(sent)), 4, replace=False)), len(sent)]
    erasing = keys_of_texts(ERASED).tolist()
    repairs = [{"voids": VOIDS}, {"erased": dict.fromkeys(erasing, 4e9), "erasing": tuple(erasing)}, {}, {}, {}]
    for (first, last), place in zip(pairwise(cuts), rng.permutation(5), strict=True):
        ledger.file(sent[first:last], str(rng.choice(["one", "other"])))
        ledger.folder.amend(lambda now, place=place: replace(now, revision=now.revision + 1, **repairs[place]))
        ledger.settle()


def fitted_on_the_export(ledger, path):
    path.write_bytes(ledger.export("parquet", **RECKONING))
    given = flags.Fit(state=["x"], episode="unit", time="time", ends_at_last_row=True)
    return list(Reading(given, [str(path)]).batches(lambda batch: Problems()))


def answers(ledger):
    result = ledger.experiment(HALF)
    with ledger.reading() as reader:
        lost = reader.value("SELECT coalesce(sum(reward), 0) FROM payments WHERE step IS NULL")
        books = reader.value("SELECT sum(reward) FROM days")
    steps = [rows_of(ledger.transitions(look_ahead=look, **RECKONING)) for look in (None, LOOK_AHEAD)]
    return steps, lost, books, ledger.export(**RECKONING), result.units, pytest.approx(result.raw_lift)


@settings(max_examples=2)
@given(st.integers(0, 10**6))
def test_the_kept_tables_a_rebuild_the_export_and_a_plain_reference_agree(tmp_path_factory, seed):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("history")
    records, timing = awkward_history(rng, HALF), Timing(gamma=0.9, timezone=ZONE)
    ledger = Worked(folder / "ledger", timing, Plan(HALF), state=("x",), action_costs=COSTS)
    delivered(ledger, records, rng)
    records = [record for record in records if str(record["unit"]) not in ERASED]
    arms = ByHand(records, COSTS, VOIDS).totals_by_arm()

    for has_dropped in (False, True):
        if has_dropped:
            ledger.keep_from(KEPT_FROM)
            ledger.settle(records)  # the topic is replayed too
            records = [record for record in records if seconds(record) >= KEPT_FROM]
        steps, lost, books, export, units, lift = kept = answers(ledger)
        expected = ByHand(records, COSTS, VOIDS)
        assert steps == [expected.steps(look_ahead, **RECKONING) for look_ahead in (math.inf, LOOK_AHEAD)]
        assert (lost, books) == (expected.unplaced, expected.books)
        assert (units["learned"], units["control"]) == (len(arms["learned"]), len(arms["control"]))
        assert np.mean(arms["learned"]) - np.mean(arms["control"]) == lift

        paid = defaultdict(float)
        for row in csv.DictReader(io.StringIO(export.decode())):
            paid[row["unit"]] += float(row["reward"] or 0)
        assert paid == expected.totals_by_unit()
        assert rows_of(fitted_on_the_export(ledger, folder / "export.parquet")) == steps[0]
        ledger.history.rebuild()
        assert answers(ledger) == kept
    ledger.close()


def test_reading_the_units_in_several_cohorts_gives_the_same_result(tmp_path):
    with closing(Ledger(tmp_path, features=("x",)).add(history(np.random.default_rng(0), HALF))) as ledger:
        whole, in_parts = ledger.experiment(HALF), ledger.experiment(HALF, buckets=2)
    assert (in_parts.units, in_parts.raw_lift) == (whole.units, pytest.approx(whole.raw_lift))
    assert (in_parts.lift_low, in_parts.rate) == pytest.approx((whole.lift_low, whole.rate))


def test_steps_come_whole_and_in_order_however_small_the_pieces(tmp_path, monkeypatch):
    with closing(Ledger(tmp_path, state=("x",)).add(history(np.random.default_rng(0), HALF))) as ledger:
        whole, export = ledger.transitions(), ledger.export()
        monkeypatch.setattr("spdstream.ledger.steps._SLICE_ROWS", 70)
        monkeypatch.setattr("spdstream.ledger.steps._PIECE_BYTES", 10_000)
        pieces = ledger.transitions()
        assert len(whole) == 1 and len(pieces) > 3 and (np.diff(join_batches(pieces).time) >= 0).all()
        assert (rows_of(pieces), ledger.export()) == (rows_of(whole), export)
