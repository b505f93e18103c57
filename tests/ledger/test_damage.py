"""Whatever happens to the ledger's files is noticed and named, and a kill is never taken for it."""

import os
import random
import resource
import shutil
import tarfile
from itertools import count
from pathlib import Path

import pytest
from msgspec.structs import replace

from spdstream.data.batch import join_batches
from spdstream.data.keys import keys_of_texts
from spdstream.ledger import parts
from spdstream.ledger.folder import LedgerDamaged, LedgerFolder
from spdstream.ledger.manifest import Void
from spdstream.ledger.salvage import salvage
from testbed.ledgers import DAY, T0, VISITS, Ledger, visits, week

VOID = Void(T0 - DAY, T0)
GONE = int(keys_of_texts(["gone"])[0])


@pytest.fixture
def written(tmp_path):
    """A closed ledger with a void, an erasure and unflushed files; its mark; and an older copy beside it."""
    ledger = Ledger(tmp_path / "ledger").add(week("a") + week("gone"))
    shutil.copytree(tmp_path / "ledger", tmp_path / "older")
    ledger.folder.amend(lambda manifest: replace(manifest, voids=(VOID,), erased={GONE: T0 + 9 * DAY}))
    parts.remove_erased(ledger.folder, ledger.folder.manifest, lambda share: None)
    ledger.history.distrust()
    ledger.add(week("b")[-4:])
    ledger.file(week("c")), ledger.file(week("d"))
    ledger.close()
    return tmp_path / "ledger", ledger.folder.mark


def reopened(path, mark):
    ledger = Ledger(path)
    ledger.folder.expect(mark)
    return ledger


def older_copy(path):
    shutil.rmtree(path)
    shutil.copytree(path.parent / "older", path)


def another_ledger(path):
    shutil.rmtree(path)
    Ledger(path).add(week("z")).close()


DAMAGES = {
    "2025-01-03/000000001-000000001.parquet is missing": lambda path: shutil.rmtree(path / "records/2025-01-03"),
    "parquet does not match": lambda path: os.truncate(min(path.glob("records/*/*")), 500),
    "arrows does not match": lambda path: os.truncate(min(path.glob("incoming/*")), 500),
    "incoming lacks 1 of": lambda path: max(path.glob("incoming/*")).unlink(),
    "incoming lacks 1 of its": lambda path: min(path.glob("incoming/*")).unlink(),
    "ledger.json is missing": lambda path: (path / "ledger.json").unlink(),
    "ledger.json is miss": shutil.rmtree,
    "ledger.json is damaged": lambda path: os.truncate(path / "ledger.json", 50),
    "older than the checkpoint": older_copy,
    "is not listed": lambda path: shutil.copy(path.parent / "older/ledger.json", path),
    "another ledger": another_ledger,
}


@pytest.mark.parametrize("named", DAMAGES)
def test_damage_is_named_and_accepting_it_forgets_no_erasure(written, named):
    path, mark = written
    whole = reopened(path, mark)
    assert not whole.folder.damage
    whole.close()
    DAMAGES[named](path)
    ledger = reopened(path, mark)
    with pytest.raises(LedgerDamaged, match=named):
        ledger.transitions()
    with pytest.raises(LedgerDamaged):
        ledger.file(week("e"))
    assert ledger.folder.mark == mark

    salvage(ledger.folder)
    manifest = ledger.add(week("e")).folder.manifest
    assert GONE in manifest.erased and manifest.revision > mark.manifest.revision
    assert VOID in manifest.voids or named == "another ledger"
    parts.remove_erased(ledger.folder, manifest, lambda share: None)
    ledger.history.distrust()
    assert b"gone" not in ledger.export() and b"\ne," in ledger.export()
    ledger.close()
    assert not reopened(path, ledger.folder.mark).folder.damage


@pytest.mark.parametrize(("damage", "days"), [(next(iter(DAMAGES.values())), (2, 3)), (older_copy, (5, 7))])
def test_days_that_lost_records_become_void(written, damage, days):
    damage(written[0])
    assert salvage(reopened(*written).folder).voids == (Void(T0 + days[0] * DAY, T0 + days[1] * DAY),)


def test_every_flipped_bit_is_noticed(written):
    path, mark = written
    rng, folder = random.Random(0), LedgerFolder(path)
    for file in (min(path.glob("records/*/*")), min(path.glob("incoming/*")), path / "ledger.json"):
        whole = file.read_bytes()
        for _ in range(40):
            flipped = bytearray(whole)
            flipped[rng.randrange(len(whole))] ^= 1 << rng.randrange(8)
            file.write_bytes(flipped)
            folder.checksums.forget([file])
            folder.expect(mark)
            assert file.name in folder.damage
        file.write_bytes(whole)


class Killed(BaseException):
    pass


def test_a_kill_at_any_write_leaves_each_record_once_and_no_damage(tmp_path, monkeypatch):
    template = Ledger(tmp_path / "template").add(week("a")[:4] + week("gone")[:4])
    template.file(week("b")[:4])
    mark, left = template.folder.mark, [-1]
    template.close()

    def fatal(act):
        def acting(*arguments, **options):
            left[0] -= 1
            if left[0] == -1:
                raise Killed
            return act(*arguments, **options)

        return acting

    def work(ledger):
        while parts.compact(ledger.flush().history.engine, "2030-01-01"):
            pass
        ledger.folder.amend(lambda manifest: replace(manifest, erased={GONE: T0 + 9 * DAY}))
        parts.remove_erased(ledger.folder, ledger.folder.manifest, lambda share: None)
        ledger.history.distrust()

    for name in ("replace", "unlink"):
        monkeypatch.setattr(Path, name, fatal(getattr(Path, name)))
    for writes in count():
        ledger = Ledger(shutil.copytree(tmp_path / "template", tmp_path / str(writes)))
        left[0] = writes
        try:
            work(ledger)
            break
        except Killed:
            ledger.close()
        work(ledger := reopened(ledger.folder.path, mark))
        assert sorted(join_batches(ledger.transitions()).reward) == [0, 0, 1, 1]
        assert len(list(ledger.folder.path.glob("records/*/*"))) == 2
    assert writes > 15


def test_a_damaged_service_keeps_its_policy_and_its_new_records_until_it_is_mended(start, recipe, cli, tmp_path):
    flags, volume = (*VISITS, "--ledger", "volume"), tmp_path / "volume"
    server = start(*flags)
    server.record(visits(range(60), range(8)))
    server.http.delete("/v1/units/7").raise_for_status()
    before = server.digested()
    assert "whole" in cli("accept-loss", "--url", server.url, fails=True)
    server.stop()

    volume.rename(tmp_path / "unmounted")
    server = start(*flags)
    server.http.post("/v1/records", json=visits(range(60), [8])).raise_for_status()
    status = server.until(lambda: "intake" in (found := server.status())["trouble"] and found)
    assert "ledger.json is missing" in status["trouble"]["ledger"] and "accept-loss" in status["trouble"]["damage"]
    assert (status["transitions"], status["policy_version"]) == (before["transitions"], before["policy_version"])
    assert status["experiment"]["guard"] != "armed" and "ledger.json is missing" in server.log
    assert "ledger.json is missing" in cli("export", "-o", "all.csv", "--url", server.url, fails=True)
    volume.rename(tmp_path / "mountpoint"), (tmp_path / "unmounted").rename(volume)
    status = server.until(lambda: not (found := server.digested())["trouble"] and found)
    assert status["ledger"]["decisions"] == before["ledger"]["decisions"] + 59 and status["skipped"] == {"erased": 2}

    part = min(volume.glob("records/2025-01-03/*"))
    part.write_bytes(part.read_bytes()[::-1])
    server.http.post("/v1/records", json=visits(range(60), [9])).raise_for_status()
    assert part.name in server.until(lambda: server.status()["trouble"].get("ledger"))
    assert "Void from 2025-01-03T00:00:00Z until 2025-01-04" in recipe("The ledger is damaged", server)[0]
    status = server.until(lambda: not (found := server.digested())["trouble"] and found)
    assert (status["ledger"]["decisions"], status["ledger"]["erased"]) == (9 * 59, 1)


def test_a_backup_of_a_busy_service_restores_to_all_that_was_acknowledged(start, recipe, tmp_path):
    server = start(*VISITS, "--ledger", "volume")
    server.record(visits(range(60), range(8)))
    server.http.post("/v1/rollout", json={"share": 0}).raise_for_status()
    server.http.post("/v1/records", json=visits(range(600), [8])).raise_for_status()
    recipe("A running service needs a backup", server)
    expected = server.digested()
    assert server.http.get("/v1/backup", headers={"Host": "learner.example"}).status_code == 403
    assert (tmp_path / "state.tar").stat().st_mode & 0o077 == 0

    with tarfile.open(tmp_path / "state.tar") as archive:
        archive.extractall(tmp_path / "restored", filter="data")
    status = start(*VISITS, "--state-dir", "restored").digested()
    assert (status["ledger"]["decisions"], status["trouble"], status["rollout"]["learned"]) == (1080, {}, 0)
    assert status["total_reward"] == pytest.approx(expected["total_reward"])


def test_on_a_full_disk_the_off_switch_works_and_nothing_acknowledged_is_lost(start):
    server = start(*VISITS)
    before = server.record(visits(range(200), range(4)))
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (8192, resource.RLIM_INFINITY))
    ask = {"unit": "new", "state": "low", "default": "nothing"}
    codes = [server.http.post("/v1/decide", json=ask).status_code for _ in range(20)]
    assert codes[-1] == 503
    assert server.http.post("/v1/outcomes", json={"unit": 1, "reward": 1}).status_code == 503

    assert server.http.post("/v1/rollout", json={"share": 0.8}).status_code == 503
    assert server.status()["rollout"]["learned"] == server.policy().snapshot.rollout.learned == 0.4
    server.http.post("/v1/rollout", json={"share": 0}).raise_for_status()
    off = server.policy()
    assert (off.snapshot.rollout.learned, off.snapshot.rollout.explorers) == (0, 0)
    assert off.version > before["policy_version"] and "checkpoint" in server.status()["trouble"]

    server.kill()
    server = start(*VISITS)
    assert server.policy().snapshot.rollout.learned == 0 and server.policy().version > off.version
    assert server.digested()["ledger"]["decisions"] == before["ledger"]["decisions"] + codes.count(200)


def test_a_proven_loss_halts_though_no_checkpoint_can_be_written(start, tmp_path):
    server = start(*VISITS)
    server.record(visits(range(200), range(4)))
    for number in range(100):  # what a checkpoint is first written as
        (tmp_path / f"spdstream-state/.checkpoint-{number:08}.zip.partial").mkdir()
    server.http.post("/v1/records", json=visits(range(200), range(4, 14), harm=8)).raise_for_status()
    assert "loss" in server.until(lambda: server.policy().snapshot.rollout.halted)
    assert "checkpoint" in server.until(lambda: server.status()["trouble"])
