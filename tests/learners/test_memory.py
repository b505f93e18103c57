"""Learning with each unit's past: the sums, the order of rows, and both learners."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spdstream import SPD, Budget, FeatureSPD, Limits, Policy
from spdstream.data.raw import to_raw_batch
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.encode.memory import with_past
from spdstream.learners.features.encode.sample import Sample
from spdstream.learners.features.encode.sequences import sequences
from spdstream.learners.features.estimate.mixes import MixSystem
from spdstream.learners.features.online.recollection import Recollection, memory_if_hidden
from spdstream.policy.boldness import for_explorers
from spdstream.policy.following import Past
from spdstream.policy.memory import past_names
from spdstream.policy.naming import Name, names_of, without
from spdstream.policy.snapshot import Memory
from testbed.systems import raw_logs, visits, worlds
from testbed.systems.following import actor, table_actor
from testbed.systems.hidden import Fatigue, Furnace, Pantry, Sensor

MEMORY = Memory({"none": ("none",), "mail": ("mail",), "anything but none": ()}, 0.9, 2.0, ("score",), gap=10.0)
STEPS = st.lists(
    st.tuples(
        st.integers(1, 3),
        st.sampled_from(["none", "mail", "push"]),
        st.integers(-5, 5),
        st.integers(1, 300),
        st.none() | st.integers(0, 9),
    ),
    min_size=1,
    max_size=30,
)


def dataset(rows):
    return Dataset.of(to_raw_batch(rows, Limits()))


@given(STEPS, st.randoms())
def test_learning_and_deciding_see_the_same_past_in_any_order_of_rows(steps, rng):
    time, rows, expected, pasts = 0, [], [], {unit: Past(MEMORY) for unit in (1, 2, 3)}
    for unit, action, reward, wait, score in steps:
        time, state = time + wait, {"score": score, "plan": "a"}
        expected.append(pasts[unit].fields(state, time))
        pasts[unit].decided(state, action, time)
        pasts[unit].paid(reward)
        rows.append(
            {"state": state, "action": action, "next_state": state, "reward": reward, "unit": unit, "time": time}
        )
    order = rng.sample(range(len(rows)), len(rows))
    log = dataset([rows[place] for place in order])
    found = with_past(log, sequences(log), MEMORY).state.under(past_names(MEMORY)).cells
    wanted = np.array([list(expected[place].values()) for place in order], float)
    assert found == pytest.approx(wanted, rel=1e-4, abs=1e-5, nan_ok=True)


def test_the_fields_of_a_short_past_by_hand():
    past = Past(MEMORY)
    past.decided({"score": 4}, "mail", 0.0)
    past.paid(5.0, 1.0)
    past.paid(100.0, -1.0)  # from before the decision
    fields = {name.removeprefix("past: "): value for name, value in past.fields({"score": 1}, 20.0).items()}
    assert fields["count of mail"] == fields["count of anything but none"] == pytest.approx(0.81)
    assert (fields["steps since mail"], fields["last reward"], fields["reward after none"]) == (2, 5, 2)
    assert fields["running mean of score"] == pytest.approx((0.49 * 4 + 1) / 1.49, rel=1e-5)


def test_rows_without_times_are_linked_only_where_their_states_meet():
    steps = [(1, 0, 1), (2, 5, 6), (1, 1, 2), (1, 7, 8), (2, 6, 6)]
    log = dataset(
        [{"state": {"x": x}, "action": "a", "next_state": {"x": y}, "reward": 0, "unit": u} for u, x, y in steps]
    )
    found = sequences(log)
    assert set(found.order[~found.begins].tolist()) == {2, 4}


def test_rows_without_units_are_linked_by_their_states_and_a_loop_links_nothing():
    moves = [(3, 4), (1, 2), (9, 8), (2, 3), (8, 9)]
    found = sequences(dataset([({"x": x}, "a", {"x": y}, 0.0) for x, y in moves]))
    assert found.order[~found.begins].tolist() == [3, 0]


def test_a_full_sample_keeps_runs_of_rows_that_have_only_a_unit():
    sample, columns = Sample(20_000), Fatigue().log(80_000, 0)
    del columns["time"]
    sample.add(dataset(columns))
    units, rows = np.unique(sample.log().unit, return_counts=True)
    assert sample.full and len(units) < 1200 and np.median(rows) > 15


@pytest.fixture(scope="module")
def sensor():
    learner = FeatureSPD(Sensor.gamma, memory=True, seed=0)
    learner.learn_many(Sensor().log(10_000, 0))
    return learner


def test_a_machine_with_a_noisy_sensor_is_serviced(sensor):
    world, policy = Sensor(), Policy.from_json(sensor.policy().to_json())
    mix, remembering = (world.gap_left(world.value(actor(world, policy, one), 2000)) for one in (False, True))
    assert remembering < 0.5 < mix < 1.3  # its log leaves 1.66, and never servicing leaves 69


def test_the_gains_and_values_that_a_mix_shows_are_its_own_and_in_money(sensor):
    world, policy = Sensor(), sensor.policy()
    entries, value = policy.snapshot.states, world.value(actor(world, policy), 2000)
    gain, worth = np.average([(e.gain or 0, e.value) for e in entries], axis=0, weights=[e.visits for e in entries])
    assert gain == pytest.approx((value - world.anchors[0]) * (1 - world.gamma), rel=0.3)
    assert worth == pytest.approx(value, rel=0.05)


def test_the_weights_answer_with_the_mix_and_a_pickle_keeps_the_second_fit(sensor):
    state = {"segment": "a", "age": 40, "vibration": 6.0}
    copy = pickle.loads(pickle.dumps(sensor))
    assert sensor.predict_proba_one(state) == sensor.policy().probabilities(state) == copy.predict_proba_one(state)
    assert copy._refitter.recollection.memory == sensor._refitter.recollection.memory


def test_each_transition_moves_the_weights_that_read_the_past():
    columns, learner = Pantry().log(9000, 0), FeatureSPD(0.9, sample_size=6000)
    rows = to_raw_batch(columns, Limits())
    learner.learn_many(rows[:6000])
    learner.policy()
    before = learner._refitter.recollection.fit.model
    learner.learn_many(rows[6000:6500])
    learner.catch_up()
    after = learner._refitter.recollection.fit.model
    assert after.phi is before.phi and after.growth > 1.05 and not np.array_equal(after.theta, before.theta)


def test_a_mix_keeps_its_budget_and_best_says_that_it_draws():
    world = Furnace()
    learner = FeatureSPD(world.gamma, budgets=[Budget("fuel", {"boost": 1}, 0.15)])
    learner.learn_many(world.log(10_000, 0))
    policy = learner.policy()
    boosts = np.mean([step["action"] for step in world.play(actor(world, policy), 2000, 5, 0)])
    assert policy.snapshot.memory and policy.remembering is None
    assert policy.budgets["fuel"].met and boosts == pytest.approx(0.15, abs=0.02)
    assert policy.budgets["fuel"].price == pytest.approx(5, abs=1.5)  # it boosts at prices from about 5
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        for price in np.linspace(0, 6, 50):
            policy.best({"segment": "a", "age": 40, "price": price})
    assert 0 < len(heard) < 50


def test_fields_that_are_the_whole_state_give_the_same_policy_with_units_as_without():
    world = worlds.maintenance()
    rows, policies = raw_logs.as_columns(world, world.log(6000, 0)), []
    for further in ({}, {"unit": np.arange(6000) % (6000 // world.length)}):
        learner = raw_logs.learner_for(world, memory=True)
        learner.learn_many(rows | further)
        policies.append(learner.policy().snapshot)
    assert policies[1].memory is None and policies[0].states == policies[1].states


def test_a_table_learns_to_rest_between_messages_and_its_rules_can_lose_a_name():
    world, learner = Fatigue(), SPD(0.9, memory=True, seed=0)
    columns = world.log(30_000, 0)
    learner.learn_many(columns | {role: columns[role]["segment"] for role in ("state", "next_state")})
    policy = (copy := pickle.loads(pickle.dumps(learner))).policy()
    assert copy.predict_proba_one("a") == pytest.approx(policy.probabilities("a"))
    mix, remembering = (world.gap_left(world.value(table_actor(world, policy, one), 1000)) for one in (False, True))
    assert remembering < mix < 0.5  # the table alone leaves 0.8
    shown = np.mean([policy.value(segment) for segment in "abc"])  # the table alone says 29
    assert shown == pytest.approx(world.value(table_actor(world, policy, False), 300), rel=0.1)
    names = {name for name in names_of(policy) if name.field == "state"}
    assert names and names_of(without(policy, names)).isdisjoint(names) and Name("z", "state") not in names


def test_single_rows_may_carry_their_unit_and_time():
    learner = FeatureSPD()
    for day in range(3):
        learner.learn_one(
            {
                "state": {"x": day},
                "action": "a",
                "next_state": {"x": 0},
                "reward": 1.0,
                "unit": 7,
                "time": f"1970-01-0{day + 1}",
            }
        )
    learner.policy()
    log = learner._sample.log()
    assert log.time.tolist() == [0, 86_400, 172_800] and len(set(log.unit)) == 1
    with pytest.raises(ValueError, match="time must be"):
        learner.learn_one(
            {"state": {"x": 1}, "action": "a", "next_state": {"x": 0}, "reward": 1, "unit": 7, "time": "soon"}
        )


def test_steps_get_no_past_from_rows_that_come_again_or_after_missed_ones():
    """A refit's sample holds rows that still wait for their step, and only some runs of each unit."""

    def days(*numbers):
        size, state = len(numbers), {"x": np.zeros(len(numbers))}
        rows = {"state": state, "next_state": state, "action": ["mail"] * size, "reward": np.ones(size)}
        rows |= {"unit": [7] * size, "time": 86_400.0 * np.array(numbers), "elapsed": np.full(size, 86_400)}
        return Dataset.of(to_raw_batch(rows, Limits(), timed=True), ())

    def counts(log):
        return log.state.column("past: decisions").tolist()

    memory, whole = Memory({"mail": ("mail",)}, 0.9, 0.0, (), 86_400.0), days(*range(5))
    recollection, right = Recollection(memory, None, days(0, 1, 2)), counts(with_past(whole, sequences(whole), memory))
    found = [counts(recollection.with_past(days(*some))) for some in ((1, 2, 3), (4,), (9, 10), (10,))]
    assert found == [right[3:4], right[4:], right[:2], []] and len(set(right)) == 5


def test_explorers_keep_near_a_mix_and_do_not_message_at_every_chance():
    world, learner = Fatigue(), FeatureSPD(Fatigue.gamma, seed=0)
    learner.learn_many(world.log(12_000, 0))
    policy = learner.policy()
    visits, rest = [entry.visits for entry in policy.snapshot.states], policy.snapshot.states[0].actions.index("none")
    mix = np.average([entry.probabilities[rest] for entry in policy.snapshot.states], weights=visits)
    few, many = (
        np.average([entry.optimistic[rest] for entry in for_explorers(policy, share).snapshot.states], weights=visits)
        for share in (0.1, 0.8)
    )
    assert policy.snapshot.memory and mix > 0.3 and abs(many - mix) < min(0.05, abs(few - mix))


def test_hidden_state_that_a_live_policy_allows_for_stays_on_signs_too_weak_to_find_it():
    def is_found(was_found, z):
        return memory_if_hidden(replace(fit, config=replace(fit.config, hidden_z=z)), rows, None, (), was_found)

    learner = raw_logs.configured(memory=False)(Fatigue.gamma, seed=0)
    learner.learn_many(Fatigue().log(6000, 0))
    learner.policy()
    fit, rows = learner._refitter.fit, learner._sample.log()
    fit = replace(fit, config=replace(fit.config, memory=True))
    too_high = next(z for z in range(4, 60) if not is_found(False, z))
    assert is_found(True, too_high) and not is_found(True, 3 * too_high)


def test_a_false_alarm_of_hidden_state_does_not_last():
    stays = []
    for seed in range(6):
        log = pd.DataFrame(visits.Visits(0.6).log(2000, 300, seed))
        goes_on = log.customer.eq(log.customer.shift(-1))
        rows = {"state": log[visits.FIELDS], "next_state": log[visits.FIELDS].shift(-1).ffill(), "done": ~goes_on}
        rows |= {"action": log.action, "reward": log.reward, "unit": log.customer, "time": log.day * 86_400}
        learner = FeatureSPD(0.8, seed=0)
        learner.learn_many({name: column[log.day < 150] for name, column in rows.items()})
        learner._refitter.settle(lambda share: None)
        stays.append(bool(memory_if_hidden(learner._refitter.fit, learner._sample.log(), None, (), was_found=True)))
    assert sum(stays) <= 1


def test_a_mix_that_gains_far_more_than_the_log_gave_up_is_not_believed(sensor, monkeypatch):
    def at_a_pole(system, changes):
        judged = solved(system, changes)
        return judged if changes is system._as_logged else judged._replace(value=judged.value + 1e4)

    believed, solved = sensor.policy(), MixSystem._solved
    monkeypatch.setattr(MixSystem, "_solved", at_a_pole)
    doubted = raw_logs.with_settings(sensor, max_rules=64).policy()
    assert distance_from_the_log(doubted) < 0.02 < distance_from_the_log(believed)


def distance_from_the_log(policy):
    entries = [entry for entry in policy.snapshot.states if entry.visits]
    gaps = [abs(entry.probabilities[0] - entry.logged[0] / entry.visits) for entry in entries]
    return np.average(gaps, weights=[entry.visits for entry in entries])


def test_a_false_alarm_of_hidden_state_leaves_good_rules_in_place():
    world = worlds.markdown()
    rows = raw_logs.as_columns(world, world.log(12_000, 1)) | {"unit": np.arange(12_000) % (12_000 // world.length)}
    alarmed = raw_logs.configured(hidden_z=0, hidden_effect=0, hidden_share=0)
    learner = alarmed(**raw_logs.learner_for(world)._get_params())
    learner.learn_many(rows)
    assert raw_logs.gap_left(world, learner.policy()) < 0.3 and learner._refitter.recollection  # the mix leaves 0.44
