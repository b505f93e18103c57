import json
import sqlite3
import threading
from contextlib import closing
from unittest.mock import Mock

import httpx
import numpy as np
import pytest

from spdstream import SPD, Policy
from spdstream.cli import settings
from spdstream.cli.commands.run import assembled
from spdstream.data.limits import Refused
from spdstream.service import checkpoint, loop
from spdstream.service.committing import Committer
from spdstream.service.folder import StateFolder
from spdstream.service.protocols import DeadLetter, TopicPartition, Values
from spdstream.service.served import policy_change
from spdstream_connectors.dead_letter_file import DeadLetterFile
from spdstream_connectors.inbox import Inbox
from testbed.ledgers import Ledger, outcome
from tests.samples import garnet_rows, learned


def test_a_dead_or_stuck_learner_fails_the_health_check(tmp_path, monkeypatch):
    with assembled(settings.Run(state_dir=tmp_path, port=0), threading.Event()) as (service, inbox, url):
        assert httpx.get(f"{url}/healthz").status_code == 200
        with monkeypatch.context() as patch:
            patch.setattr(loop, "_STUCK_SECONDS", -1000)
            assert httpx.get(f"{url}/healthz").status_code == 503
        inbox.append([b"[0,0,0,1]"])
        monkeypatch.setattr(SPD, "learn_many", lambda *rows: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            service.run(threading.Event())
        assert (
            httpx.get(f"{url}/healthz").status_code == 503 and "spdstream_healthy 0" in httpx.get(f"{url}/metrics").text
        )


def test_the_folder_keeps_two_checkpoints_and_recent_snapshots(tmp_path):
    folder = StateFolder(tmp_path, 3)
    for version in range(1, 6):
        folder.write_checkpoint({"version": version})
        folder.write_snapshot(version, b"{}", {})
    assert len(list(tmp_path.glob("checkpoint-*"))) == 2 and folder.read_checkpoint()[1]["version"] == 5
    assert [kept["version"] for kept in folder.snapshots()] == [5, 4, 3]


def test_dead_letter_files_stay_under_their_size(tmp_path):
    sink = DeadLetterFile(tmp_path / "dead.jsonl", 10_000)
    for first in range(0, 500, 100):
        sink.store(
            [DeadLetter(TopicPartition("t", 0), k, b"\xff\n", Refused("bad")) for k in range(first, first + 100)]
        )
    assert 5000 <= sum(path.stat().st_size for path in tmp_path.iterdir()) <= 10_000
    last = json.loads((tmp_path / "dead.jsonl").read_text().splitlines()[-1])
    assert (last["offset"], last["value_base64"]) == (499, "/wo=")


def test_policy_change_is_the_share_of_decisions_that_differ():
    rows = [("a", "x", "a", 1)] * 30 + [("b", "x", "b", 1)] * 5
    assert policy_change(learned(rows).policy(), learned(rows + [("b", "y", "b", 2)] * 5).policy()) == 0.25


def test_no_flipped_bit_in_a_checkpoint_goes_unnoticed(tmp_path):
    learner, path = learned(garnet_rows(60)), tmp_path / "learner"
    learner.save(path)
    whole, expected = path.read_bytes(), learner.policy().snapshot.states
    for place in range(0, len(whole), 23):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :])
        try:
            assert SPD.load(path).policy().snapshot.states == expected  # the bit was padding or a date
        except ValueError as error:
            assert "damaged" in str(error)


def test_formats_from_the_future_are_refused(tmp_path):
    with pytest.raises(ValueError, match="format 3"):
        Policy.from_json('{"format": 3}')
    sqlite3.connect(tmp_path / "inbox").execute("PRAGMA user_version = 3")
    with pytest.raises(ValueError, match="newer"):
        Inbox(tmp_path / "inbox")


def test_the_inbox_gives_back_the_disk_that_a_backlog_took(tmp_path):
    with closing(Inbox(tmp_path / "inbox.sqlite")) as inbox:
        inbox.append([bytes(100)] * 40_000)
        (records,) = inbox.poll()
        inbox.checkpointed(*[{records.stream: records.after}] * 2)
    assert (tmp_path / "inbox.sqlite").stat().st_size < 50_000


def test_a_checkpoint_of_a_later_layout_is_refused():
    with pytest.raises(ValueError, match="newer spdstream"):
        checkpoint.restore({"layout": checkpoint.CHECKPOINT_LAYOUT + 1}, None, None, None)


def test_records_are_on_disk_before_the_checkpoint_that_passes_them(tmp_path):
    ledger, on_disk = Ledger(tmp_path), []
    mapped = ledger.stages.mapper.map(ledger.stages.decoder.decode(Values.of([json.dumps(outcome(1, 1, 1)).encode()])))
    ledger.buffer.add(mapped.facts, TopicPartition("t", 0), np.arange(1))
    folder = Mock(has_checkpoint=False, write_checkpoint=lambda tree: on_disk.extend(ledger.folder.incoming) or 0)
    assert (
        Committer(Mock(buffer=ledger.buffer, positions={}), Mock(), folder, [], Mock(), dict).commit(None)
        and len(on_disk) == 1
    )
