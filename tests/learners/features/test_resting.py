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
from testbed.systems.hidden import Annoyance, Fatigue, Habit, Responders, Sensor


def log_of(kind, explore=None, usual=None):
    world = kind()
    world.explore = explore or world.explore
    if usual is not None:
        world.rule = lambda x: np.full(len(x["age"]), usual)
    return Dataset.of(to_raw_batch(world.log(20_000, 20), Limits()))


def tracks(log):
    return list(memory_for(log, sequences(log), Discounting(0.9, None), DEFAULT).tracks)


@pytest.mark.parametrize(
    ("kind", "explore", "usual"), [(Fatigue, 0.4, 1), (Fatigue, 0.97, 2), (Annoyance, 0.95, 1), (Habit, 0.6, 1)]
)
def test_the_past_is_told_in_the_actions_that_leave_a_trace_however_common_they_are(kind, explore, usual):
    log = log_of(kind, explore, usual)
    assert log.actions[np.bincount(log.action).argmax()] != "none"
    assert tracks(log)[0] == "none"


@pytest.mark.parametrize("kind", [Annoyance, Fatigue, Responders, Sensor])
@pytest.mark.parametrize("season", [-1, 1])
def test_a_season_does_not_make_a_rare_action_the_resting_one(kind, season):
    log = log_of(kind)
    log = replace(log, reward=log.reward + season * log.reward.std() * np.sin(log.time / 12))
    assert tracks(log)[0] == kind.actions[0]
