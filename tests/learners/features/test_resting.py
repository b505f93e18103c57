from dataclasses import replace

import numpy as np
import pytest

from spdstream import Limits
from spdstream.data.raw import to_raw_batch
from spdstream.learners.discounting import Discounting
from spdstream.learners.features.config import DEFAULT
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.encode.sequences import sequences
from spdstream.learners.features.encode.summaries import memory_for
from spdstream.policy.following import Past
from spdstream.policy.snapshot import Memory
from testbed.systems.hidden import Annoyance, Churn, Courting, Fatigue, Habit, Responders, Sensor


def log_of(world):
    return Dataset.of(to_raw_batch(world.log(20_000, 20), Limits()))


def tracks(log):
    return list(memory_for(log, sequences(log), Discounting(0.9, None), DEFAULT).tracks)


@pytest.mark.parametrize("world", [Fatigue(0.4, 1), Fatigue(0.97, 2), Annoyance(0.95, 1), Churn(0.9, 1), Habit(0.6, 1)])
def test_the_past_is_told_in_the_actions_that_leave_a_trace_however_common_they_are(world):
    log = log_of(world)
    assert log.actions[np.bincount(log.action).argmax()] != "none"
    assert tracks(log)[0] == "none"


def test_weak_evidence_is_enough_for_an_action_that_is_named_as_nothing():
    log = Dataset.of(to_raw_batch(Churn(logged=1).log(30_000, 11), Limits()))
    assert tracks(log)[0] == "none" and tracks(replace(log, actions=("ad", "other")))[0] == "ad"


@pytest.mark.parametrize("kind", [Annoyance, Fatigue, Responders, Sensor])
@pytest.mark.parametrize("season", [-1, 1])
def test_a_season_does_not_make_a_rare_action_the_resting_one(kind, season):
    log = log_of(kind())
    log = replace(log, reward=log.reward + season * log.reward.std() * np.sin(log.time / 12))
    assert tracks(log)[0] == kind.actions[0]


def test_endings_may_have_a_resting_action_of_their_own():
    assert tracks(log_of(Courting())) == ["none", "offer", "visit", "anything but none", "anything but visit"]
    assert tracks(log_of(Fatigue())) == ["none", "mail", "push", "anything but none"]


def test_the_first_resting_action_reads_as_no_dose_though_it_is_counted_among_all_but_the_second():
    counted = {"none": ("none",), "visit": ("visit",), "anything but visit": ("none", "offer")}
    past = Past(Memory(counted, 0.9, 0.0))
    for action in ("visit", "none"):
        past.decided({}, action, None)
    fields = past.fields({}, None)
    assert (fields["past: action 1 ago"], fields["past: action 2 ago"]) == (0, 1)
    assert fields["past: count of anything but visit"] == pytest.approx(0.9)
