"""Stops, power cuts, and the owner's commands."""

import itertools
import signal
import tarfile
from pathlib import Path

import pytest

from disk_format import Disk
from harness import BLOCK, MIB, finish, noise, snapshot, stays_pending

DATA = noise(MIB, "data")


@pytest.mark.parametrize("order", [*itertools.permutations(range(3)), "at once"], ids=str)
def test_nodes_may_be_stopped_in_any_order(volume, order):
    volume.init(backups=2).start().await_health()
    volume.connect().pwrite(DATA, 0)
    volume.disconnect()
    nodes = [volume.primary, *volume.backups.values()]
    if order == "at once":
        for node in nodes:
            node.signal(signal.SIGTERM)
        assert [node.wait() for node in nodes] == [0, 0, 0]
    else:
        for which in order:
            nodes[which].stop()
    assert volume.status()["condition"] == "stopped"
    if order != "at once":
        assert all(Disk(volume, disk).plaintext(255) == DATA[-BLOCK:] for disk in volume.disks)
    assert volume.start().holds(DATA)


@pytest.mark.parametrize("backups", [1, 2])
def test_backups_that_outlive_the_primary_seal_as_they_stop(volume, backups):
    volume.init(backups=backups).start().await_health()
    volume.write(DATA)
    volume.primary.kill()
    volume.reformat(volume.disk)
    for backup in volume.backups.values():
        backup.signal(signal.SIGTERM)
    assert all(backup.wait() == 0 for backup in volume.backups.values())
    assert volume.start().holds(DATA)


def test_after_seal_any_backups_disk_can_be_the_primary(volume):
    volume.init(backups=2).start().await_health()
    assert "still hears from a primary" in volume.command("seal", status=1).stderr
    volume.backups[1].pause()
    volume.write(DATA)
    volume.primary.kill()
    volume.backups[1].resume()
    volume.await_status(lambda status: status["condition"] == "down")
    assert "Sealed" in volume.command("seal").stdout
    assert "Already sealed" in volume.command("seal").stdout
    for backup in volume.backups.values():
        backup.kill()

    volume.disk, volume.backup_disks[1] = volume.backup_disks[1], volume.disk
    for disk in volume.backup_disks:
        volume.reformat(disk)
    assert volume.start().holds(DATA)


@pytest.mark.parametrize("backups", [0, 1])
def test_anchored_restarts_by_itself_after_every_node_crashes(volume, backups):
    volume.init(backups=backups, options=["--durability", "anchored"]).start().write(b"old")
    volume.save("old")
    volume.write(DATA)
    volume.kill_all()
    volume.save("true")
    volume.restore("old")
    volume.start_backups()
    assert "no disk holds the anchored state" in volume.refusal()

    volume.kill_all()
    volume.restore("true", volume.disks[-1:])
    assert volume.start().holds(DATA)


def test_anchored_flushes_wait_for_the_matchmaker_and_others_do_not(volume, make_volume):
    plain = make_volume().init().start()
    client = volume.init(options=["--durability", "anchored"]).start().connect()
    for served in (volume, plain):
        served.record.rename(f"{served.record}.away")
    plain.write(DATA)
    flush = client.aio_flush()
    volume.primary.await_line("waiting: matchmaker")
    assert stays_pending(client, flush, 0.3)
    Path(f"{volume.record}.away").rename(volume.record)
    finish(client, flush)

    plain.disconnect()
    plain.primary.stop(status=1)
    assert "NOT SEALED" in plain.primary.log


@pytest.mark.parametrize("durability", ["disk", "replicas"])
def test_after_every_node_crashes_only_salvage_restarts_it(volume, durability):
    volume.init(options=["--durability", durability]).start().write(DATA)
    if durability == "replicas":
        volume.scrub()
    volume.kill_all()
    volume.start_backups()
    assert "salvage" in volume.refusal()

    before = snapshot(volume.dir)
    assert "write 256" in volume.command("salvage", "--disk", volume.disk).stdout
    assert snapshot(volume.dir) == before
    volume.command("salvage", "--disk", volume.disk, "--accept-possible-rollback")
    volume.start_primary()
    assert volume.holds(DATA)
    volume.stop()
    assert volume.start().await_health()["record"]["salvages"] == 1
    assert "salvaged 1 time" in volume.command("status").stdout


def test_no_earlier_state_outranks_a_salvaged_one(volume):
    volume.init(options=["--durability", "anchored"]).start().write(b"kept")
    volume.save("old", [volume.disk])
    for _ in range(3):
        volume.stop()
        volume.start().write(b"gone")
    volume.kill_all()
    volume.save("later")
    volume.restore("old", [volume.disk])
    volume.record.unlink()
    volume.command("salvage", "--disk", volume.disk, "--accept-possible-rollback",
                   "--durability", "anchored")
    assert volume.start().holds(b"kept")
    volume.kill_all()
    volume.restore("later", volume.backup_disks)
    assert volume.start().holds(b"kept")


def test_salvage_refuses_an_empty_disk_and_a_volume_in_service(volume):
    volume.init().start().write(DATA)
    spare = volume.dir / "spare.img"
    volume.command("format", "--disk", spare)
    volume.save("copy", [volume.disk])
    for disk, cause in ((spare, "is empty"), (f"{volume.disk}.copy", "still hears from a primary")):
        assert cause in volume.command("salvage", "--disk", disk, "--accept-possible-rollback",
                                       status=1).stderr
    assert volume.await_health()["record"]["salvages"] == 0


def test_configure_changes_a_sealed_volume_only(volume):
    volume.init(backups=2).start().write(DATA)
    assert "not sealed" in volume.command("configure", "--faults", 2, status=1).stderr
    volume.stop_primary()
    volume.command("configure", "--faults", 2, "--durability", "replicas")
    volume.start_primary()
    record = volume.await_health()["record"]
    assert (record["faults"], record["durability"]) == (2, "replicas") and volume.holds(DATA)
    client = volume.connect()
    volume.backups[0].pause()
    assert stays_pending(client, client.aio_flush(), 0.5)


@pytest.mark.parametrize("stopped", ["sealed", "crashed"])
def test_a_volume_stored_in_format_1_opens_whole(volume, stopped):
    """The archive was written by this project, and must never be regenerated. Both volumes hold
    the same data; the crashed one has journal records of both kinds."""
    with tarfile.open(Path(__file__).parent / "format1.tar.xz") as archive:
        archive.extractall(volume.dir)
    volume.config, volume.disk = volume.dir / stopped / "vol.conf", volume.dir / stopped / "p.img"
    expected = bytearray(MIB)
    expected[:40 * BLOCK] = b"bare" * (10 * BLOCK)
    expected[BLOCK:3 * BLOCK] = bytes(2 * BLOCK)
    expected[-7:] = b"carried"
    assert volume.start().holds(expected)
