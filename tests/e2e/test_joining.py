"""Backups come and go while the primary serves."""

import pytest

from harness import BLOCK, MIB, finish, noise, wait_until
from load import LOAD_BYTES, Load
from machine import fill_up, make_room, start_behind_link, tmpfs

DATA = noise(3 * MIB, "data")


@pytest.mark.parametrize("distance, disk", [("far", "intact"), ("far", "blank"), ("thin", "blank")])
def test_a_backup_joins_over_a_poor_link_under_continuous_writes(volume, distance, disk):
    volume.init(backups=2).start_backup(0)
    link = start_behind_link(volume, 1)
    volume.start_primary()
    volume.await_health()
    volume.write(DATA, LOAD_BYTES)
    # These writers make at most 0.7 MiB a second.
    load = Load(volume, pause_s=0.05).start().await_flushes(1)
    volume.backups[1].stop()
    if disk == "blank":
        volume.reformat(volume.backup_disks[1])
    if distance == "far":
        link.delay_s = 0.09
    else:
        link.bytes_per_s = 2 * MIB
    volume.start_backup(1, listen=link.target)
    volume.await_health()

    link.delay_s, link.bytes_per_s = 0, None
    load.pause_s = 0.002
    volume.backups[0].stop()
    load.await_flushes()
    load.check_after_losing_primary()
    assert volume.holds(DATA, LOAD_BYTES)


@pytest.mark.parametrize("backups", [1, 2])
def test_a_backup_that_restarts_after_a_planned_stop_copies_nothing(volume, backups):
    volume.init(backups=backups).start().await_health()
    volume.write(DATA)
    volume.backups[0].stop()
    client, missed = volume.connect(), noise(26 * BLOCK, "missed")
    client.pwrite(missed, len(DATA))
    flush = client.aio_flush()
    volume.start_backup(0)

    def has_joined(status):
        assert not status["backups"][0].get("partial")
        return status["healthy"]

    status = volume.await_status(has_joined, "health")
    finish(client, flush)
    assert (status["backups"][0]["copied_blocks"], status["record"]["ballot"]) == (0, 1)
    volume.lose_primary()
    volume.start_primary()
    assert volume.holds(DATA + missed)


def test_writes_go_on_when_a_spare_dies_and_the_matchmaker_takes_no_writes(volume):
    home = tmpfs(volume.cleanup, volume.dir / "matchmaker", "1M")
    volume.init(backups=2, options=["--matchmaker", f"file:{home}/record"])
    volume.start("log-size=1M").await_health()
    load = Load(volume).start().await_flushes()
    fill_up(home)
    volume.backups[1].kill()
    wait_until(lambda: "No space" in volume.primary.log, "an attempt to drop the backup")
    # That is several times what the log holds.
    load.await_flushes(40)

    make_room(home)
    volume.start_backup(1)
    volume.await_health()
    load.check_after_losing_primary()


def test_a_backup_line_beyond_2f_is_not_catching_up_and_does_not_stop_a_start(volume):
    volume.init(backups=2).start().await_health()
    volume.write(DATA)
    volume.addresses.append(volume.addresses[0].replace(":7001", ":7003"))
    volume.backup_disks.append(volume.dir / "b2.img")
    volume.command("format", "--disk", volume.backup_disks[2])
    volume.start_backup(2)
    with open(volume.config, "a") as config:
        config.write(f"backup = {volume.addresses[2]}\n")
    assert "catching up" not in volume.status()["summary"]

    volume.stop()
    assert volume.start().holds(DATA)
    status = volume.await_status(lambda status: len(status["record"]["backups"]) == 2)
    assert all(backup["reachable"] for backup in status["backups"])
    volume.await_status(lambda status: "catching up" not in status["summary"], "a true summary")
