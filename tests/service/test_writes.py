"""What the service writes follows what has changed."""

import sqlite3
import stat
import threading
from contextlib import closing

import numpy as np
import pytest

from spdstream import SPD, Limits
from spdstream.cli import settings
from spdstream.cli.commands.run import assembled
from spdstream.data.raw import to_raw_batch
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.encode.sample import Sample
from spdstream.ledger import policies
from spdstream.ledger.policies import PolicyArchive
from spdstream.policy.naming import names_of, without
from spdstream.service.allowance import Allowance
from spdstream.service.folder import StateFolder
from spdstream_connectors.inbox import Inbox
from tests.ledger.traces import files_holding


@pytest.fixture
def folder(tmp_path):
    with closing(StateFolder(tmp_path, 3)) as folder:
        yield folder


def noise(seed, size=20_000):
    return np.random.default_rng(seed).random(size)


def test_a_full_sample_that_gains_a_few_rows_is_not_written_again(folder):
    def rows(count):
        state, following = ({name: rng.random(count) for name in "abcde"} for _ in range(2))
        columns = {"state": state, "action": rng.integers(2, size=count), "next_state": following}
        return Dataset.of(to_raw_batch(columns | {"reward": rng.random(count)}, Limits()))

    rng, sample, sizes = np.random.default_rng(0), Sample(50_000), []
    for count in (60_000, *[10] * 20):
        sample.add(rows(count))
        sample.log()
        sizes.append(folder.write_checkpoint(sample.dump()))
    assert sizes[0] > 5e6 and np.mean(sizes[1:]) < 50_000
    (restored := Sample(50_000)).restore(folder.read_checkpoint()[1])
    assert len(sample.log()) == 50_000 and np.array_equal(restored.log().state.cells, sample.log().state.cells)


def test_every_kind_of_value_comes_back_from_blocks_that_only_their_owner_may_read(folder):
    arrays = {
        "turned": noise(0).reshape(100, 200).T,
        "records": np.ones(999, [("a", "i4"), ("b", "f8", 2)]),
        "empty": np.zeros((0, 3)),
        "flags": noise(1) < 0.5,
    }
    plain = {"bytes": b"x" * 9000, "none": b"", "labels": [f"é{k}" for k in range(5000)], "short": [1], "number": 2}
    folder.write_checkpoint({"arrays": arrays, "plain": plain})
    tree = folder.read_checkpoint()[1]
    assert tree["plain"] == plain
    assert all(np.array_equal(tree["arrays"][name], array) for name, array in arrays.items())
    blocks = folder.path / "blocks"
    assert {stat.S_IMODE(path.stat().st_mode) for path in (blocks, *blocks.iterdir())} == {0o700, 0o600}
    assert set(blocks.iterdir()) < set(folder.newest_files())


@pytest.mark.parametrize("harm", [lambda path: path.unlink(), lambda path: path.write_bytes(path.read_bytes()[::-1])])
def test_a_damaged_block_is_noticed_and_no_later_checkpoint_rests_on_it(folder, harm):
    folder.write_checkpoint({"version": 1, "shared": noise(0)})
    shared = set(folder.path.glob("blocks/*"))
    folder.write_checkpoint({"version": 2, "shared": noise(0), "own": noise(1)})
    harm(min(set(folder.path.glob("blocks/*")) - shared))
    assert folder.read_checkpoint()[1]["version"] == 1
    harm(min(shared))
    with pytest.raises(ValueError, match="every checkpoint"):
        folder.read_checkpoint()
    folder.write_checkpoint({"version": 3, "shared": noise(0)})
    assert np.array_equal(folder.read_checkpoint()[1]["shared"], noise(0))


def test_two_checkpoints_leave_nothing_of_the_one_before(folder):
    folder.write_checkpoint({"texts": [f"Tarbert {k}" for k in range(9000)]})
    folder.write_checkpoint({"rows": noise(0)})
    assert files_holding("Tarbert", folder.path)
    folder.write_checkpoint({"rows": noise(0)})
    assert not files_holding("Tarbert", folder.path)


def test_a_checkpoint_that_fails_leaves_no_blocks(folder):
    (folder.path / ".checkpoint-00000001.zip.partial").mkdir()
    with pytest.raises(OSError):
        folder.write_checkpoint({"rows": noise(0)})
    assert not list(folder.path.glob("blocks/*"))


def writing_cycles(sizes, records=10, seconds=10):
    """The cycles that may write, if each would write its size."""
    now, written = 0, []
    allowance = Allowance(lambda: now)
    for cycle, size in enumerate(sizes):
        now = cycle * seconds
        allowance.earn(records)
        if not allowance.is_overdrawn:
            allowance.spend("policy", size)
            written.append(cycle)
    return written


def test_only_large_writes_that_recur_in_a_trickle_have_to_wait():
    assert len(writing_cycles([100_000] * 50)) == 50
    assert len(writing_cycles([100_000] * 9 + [40_000_000] + [100_000] * 40)) == 50
    assert len(writing_cycles([2_000_000] * 50, records=1000)) == 50
    assert len(writing_cycles([1_700_000] * 1000)) == pytest.approx(100, abs=3)
    assert np.diff(writing_cycles([80_000_000] * 1000)).max() == 60


def test_a_large_table_is_published_less_often_in_a_trickle_but_always_at_a_stop(tmp_path):
    def cycle(rows, **options):
        inbox.append([f"[{state},{action},{state},1]".encode() for state, action in rows])
        while service._consume():
            pass
        service._cycle(**options)
        return service.served.policy.transitions

    with assembled(settings.Run(state_dir=tmp_path, port=0), threading.Event()) as (service, inbox, _):
        inbox.start({})
        assert cycle([(state, action) for state in range(3000) for action in range(2)]) == 6000
        served = [cycle([(0, 0)]) for _ in range(24)]
        assert served[0] == 6001 and 4 <= len(set(served)) <= 9 and served[-1] > 6010
        assert [cycle([(0, 0)], is_last=True) for _ in range(2)] == [6025, 6026]
        assert SPD.load(max(tmp_path.glob("checkpoint-*.zip"))).transitions == 6026


def test_the_inbox_goes_on_from_its_last_position_however_much_was_trimmed(tmp_path):
    positions = {}
    for turn in range(4):
        with closing(Inbox(tmp_path / "inbox")) as inbox:
            inbox.start(positions)
            inbox.append([b"a", b"b"])
            (records,) = inbox.poll()
            assert records.offsets.tolist() == [2 * turn, 2 * turn + 1]
            previous, positions = positions, {records.stream: records.after}
            inbox.checkpointed(positions, positions if turn % 2 else previous)


def table_versions(count, states=300):
    """In each version one more state changes its action, and a new state appears."""
    learner = SPD(gamma=0, caution=0)
    learner.learn_many([(f"s{k}.", action, "end", action == "a", True) for k in range(states) for action in "ab"])
    for version in range(1, count + 1):
        learner.learn_many([(f"s{version}.", "b", "end", 9, True), (f"new{version}.", "a", "end", 1, True)])
        yield learner.policy().amended(version=version)


def choices(policy):
    return {entry.state: (entry.actions, entry.probabilities) for entry in policy.snapshot.states}


def stored_sizes(path):
    with closing(sqlite3.connect(path)) as database:
        return [size for (size,) in database.execute("SELECT length(snapshot) FROM contents ORDER BY rowid")]


def test_the_archive_grows_with_what_changed_and_gives_back_every_version(tmp_path, monkeypatch):
    path, versions = tmp_path / "policies.sqlite", list(table_versions(8, states=2000))
    with closing(PolicyArchive(path)) as archive:
        for policy in (*versions, versions[-1].amended(version=9, transitions=1)):
            archive.add(policy, policy.to_json())
        whole, *changes = stored_sizes(path)
        assert len(changes) == 7 and sum(changes) < whole
        assert all(choices(archive.find(policy.version)) == choices(policy) for policy in versions)
        assert (archive.find(9).version, archive.find(9).transitions) == (9, 1)

        monkeypatch.setattr(policies, "DAY", -1)
        archive.keep_only([3, 5])
        archive.keep_only([5])
        assert archive.find(3) is None and choices(archive.find(5)) == choices(versions[4])


def test_probabilities_that_all_drift_a_little_do_not_fill_the_archive(tmp_path):
    rng, learner, path = np.random.default_rng(0), SPD(gamma=0.9), tmp_path / "policies.sqlite"
    with closing(PolicyArchive(path)) as archive:
        for version, count in enumerate((6000, *[5] * 6), 1):
            state, following = rng.integers(1000, size=(2, count))
            action, reward = rng.integers(3, size=count), rng.normal(10, 3, count)
            learner.learn_many({"state": state, "action": action, "next_state": following, "reward": reward})
            archive.add(policy := learner.policy().amended(version=version), policy.to_json())
            found = choices(archive.find(version))
            assert all(found[s][1] == pytest.approx(shares, abs=0.01) for s, (_, shares) in choices(policy).items())
    whole, *changes = stored_sizes(path)
    assert sum(changes) < whole


def test_a_state_is_erased_from_every_stored_change(tmp_path):
    *versions, later = table_versions(6)
    names = {name for name in names_of(later) if name.value in ("s3.", "new2.")}
    with closing(PolicyArchive(tmp_path / "policies.sqlite")) as archive:
        for policy in versions:
            archive.add(policy, policy.to_json())
        assert set().union(*map(names_of, archive.contents())) == names_of(versions[-1])
        archive.revise(lambda policy: without(policy, names))
        assert not files_holding("s3.", tmp_path) and not files_holding("new2.", tmp_path)
        assert all(choices(archive.find(one.version)) == choices(without(one, names)) for one in versions)
        archive.add(later, later.to_json())
        assert choices(archive.find(6)) == choices(later)
