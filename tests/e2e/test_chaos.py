"""Real applications, while nodes are killed, rolled back and cut off at random."""

import os
import random

import nbd
import pytest

from harness import BLOCK, finish, stays_pending
from machine import FileSystem, Network
from workloads import FileWorkload, SqliteWorkload

ROUNDS = int(os.environ.get("ROLLBACCINE_CHAOS_ROUNDS", 8))
SEED = int(os.environ.get("ROLLBACCINE_CHAOS_SEED", 1))


@pytest.mark.parametrize("kind, application, backups",
                         [("ext4", SqliteWorkload, 1), ("xfs", FileWorkload, 2)])
def test_every_acknowledged_commit_survives(volume, kind, application, backups):
    chance = random.Random(f"{SEED} {kind}")
    volume.init("1G", backups=backups).start()
    files = FileSystem(volume, kind).create()
    workload = application(files.path)
    volume.save("old")

    def tamper(disk):
        volume.reformat(disk) if chance.random() < 0.2 else volume.restore("old", [disk])

    for _ in range(ROUNDS):
        with workload.running():
            workload.await_commits(chance.randrange(1, 30))
            volume.save("old", [chance.choice(volume.disks)])
            for which in chance.sample(range(backups), chance.randrange(2)):
                volume.backups[which].kill()
                tamper(volume.backup_disks[which])
                volume.start_backup(which)
            volume.await_health()
            workload.await_commits(chance.randrange(1, 30))
            volume.primary.kill()
        files.detach()
        tamper(volume.disk)
        volume.start_primary()
        files.check_and_mount()
        workload.verify()


def across_a_network(volume, backups):
    """The backups are the first hosts, and two more can each run a primary."""
    network = Network(volume.cleanup, backups + 2)
    volume.init("256M", addresses=[f"{network.address(host)}:7001" for host in range(backups)])
    for host in range(backups):
        volume.start_backup(host, prefix=network.on(host))
    volume.start_primary(prefix=network.on(backups))
    volume.command_prefix = network.on(backups)
    return network


def test_commits_go_on_while_each_backup_is_cut_off_in_turn(volume):
    network = across_a_network(volume, 2)
    files = FileSystem(volume, "ext4").create()
    workload = SqliteWorkload(files.path)
    volume.await_health()
    with workload.running():
        for host in range(2):
            network.cut(host)
            volume.primary.await_line(f"{volume.addresses[host]} is ")
            workload.await_commits(20)
            network.join(host)
            volume.await_health()
        workload.await_commits(5)
        volume.primary.kill()
    files.detach()
    volume.reformat(volume.disk)
    volume.start_primary(prefix=network.on(3))
    files.check_and_mount()
    workload.verify()


def test_a_primary_that_is_cut_off_is_replaced_and_its_late_writes_are_void(volume):
    network = across_a_network(volume, 1)
    volume.write(b"before")
    old, client = volume.primary, volume.connect()
    network.cut(1)
    client.pwrite(b"island", 0)
    flush = client.aio_flush()

    volume.command("format", "--disk", volume.dir / "second.img")
    volume.start_primary(disk=volume.dir / "second.img", prefix=network.on(2))
    volume.write(b"after", BLOCK)
    assert stays_pending(client, flush, 0.5)
    network.join(1)
    with pytest.raises(nbd.Error):
        finish(client, flush)
    assert "was replaced" in old.log
    assert volume.holds(b"before") and volume.holds(b"after", BLOCK)
