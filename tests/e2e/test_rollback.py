"""The main job: a rollback of one disk is undone, and a rollback of all is refused."""

import filecmp

import nbd
import pytest

from disk_format import Disk
from harness import BLOCK, GIB, MIB, TIB, noise, overwrite, run
from machine import FileSystem
from workloads import FileWorkload

ATTACKS = {
    "older copy": lambda volume: volume.restore("old", [volume.disk]),
    "first 100 MiB zeroed": lambda volume: overwrite(volume.disk, 0, bytes(100 * MIB)),
    "fresh disk": lambda volume: volume.reformat(volume.disk),
}


@pytest.mark.parametrize("attack", ATTACKS)
def test_ext4_image_comes_back_identical(volume, attack):
    image, returned = volume.dir / "ext4.img", volume.dir / "returned.img"
    run("mke2fs", "-q", "-t", "ext4", "-d", "/usr/include/linux", image, "256M")
    volume.init("256M").start()
    volume.write(noise(8 * MIB, "stale"))
    volume.write(noise(8 * MIB, "stale too"), 120 * MIB)
    volume.save("old")
    run("nbdcopy", "--flush", image, volume.uri)
    volume.primary.kill()
    ATTACKS[attack](volume)

    volume.start_primary()
    run("nbdcopy", volume.uri, returned)
    assert filecmp.cmp(image, returned, shallow=False)
    run("e2fsck", "-fn", returned)


@pytest.mark.parametrize("attack", ATTACKS)
@pytest.mark.parametrize("kind", ["ext4", "xfs"])
def test_mounted_file_system_survives_under_load(volume, kind, attack):
    volume.init("512M").start()
    files = FileSystem(volume, kind).create()
    workload = FileWorkload(files.path)
    with workload.running():
        workload.await_commits(20)
        volume.save("old", [volume.disk])
        workload.await_commits(40)
        volume.primary.kill()
    files.detach()
    ATTACKS[attack](volume)

    volume.start_primary()
    files.check_and_mount()
    workload.verify()


def write_old_then_new(volume):
    volume.init().start()
    volume.write(b"old" * 1000)
    volume.stop()
    volume.save("old")
    volume.start()
    volume.write(b"new" * 1000)


def test_old_disks_everywhere_are_refused_after_a_crash(volume):
    write_old_then_new(volume)
    volume.kill_all()
    volume.restore("old")
    volume.start_backups()
    said = volume.refusal()
    assert "rolled back" in said and "has restarted since" in said and "salvage" in said


def test_old_disks_everywhere_are_refused_after_a_clean_stop_and_true_ones_serve(volume):
    write_old_then_new(volume)
    volume.stop()
    volume.save("true")
    volume.restore("old")
    volume.start_backups()
    record = volume.record.read_bytes()
    said = volume.refusal()
    assert "no disk holds the sealed state" in said and "rolled back" in said
    assert filecmp.cmp(volume.disk, f"{volume.disk}.old", shallow=False)
    assert volume.record.read_bytes() == record

    volume.backups[0].stop()
    volume.restore("true")
    assert volume.start().holds(b"new" * 1000)


@pytest.mark.parametrize("which", [0, 1], ids=["primary", "backup"])
def test_one_true_disk_is_enough_after_a_clean_stop(volume, which):
    write_old_then_new(volume)
    volume.stop()
    volume.restore("old", [volume.disks[which]])
    assert volume.start().holds(b"new" * 1000)
    volume.stop()
    assert Disk(volume, volume.disks[which]).plaintext(0)[:3000] == b"new" * 1000


def test_a_rolled_back_record_is_refused(volume):
    volume.init()
    first_record = volume.record.read_bytes()
    volume.start().write(b"data")
    volume.stop()
    volume.record.write_bytes(first_record)
    volume.reformat(volume.disk)
    volume.start_backups()
    assert "record was rolled back" in volume.refusal()


def test_a_missing_record_never_means_a_new_volume(volume):
    volume.init().start_backups()
    volume.record.unlink()
    assert "has no record of this volume" in volume.refusal()
    assert not volume.record.exists()


def test_old_ciphertext_revives_nothing_after_a_trim(volume):
    volume.init().start().write(noise(MIB, 1))
    volume.stop()
    disk = Disk(volume, volume.disk)
    old = b"".join(disk.read(disk.data_place(block)) for block in range(256))
    volume.start().connect().trim(MIB, 0, nbd.CMD_FLAG_FUA)
    volume.stop()
    overwrite(volume.disk, disk.data_place(0) * BLOCK, old)
    assert volume.start().holds(bytes(MIB))


@pytest.mark.parametrize("size", [GIB, TIB])
def test_recovery_moves_only_what_changed_whatever_the_size(volume, size):
    data = bytearray(noise(40 * MIB, 1))
    volume.init(size).start().write(data, size - len(data))
    volume.stop()
    volume.save("old", [volume.disk])
    client = volume.start().connect()
    changed = range(0, len(data) // BLOCK, 100)
    for block in changed:
        data[block * BLOCK:(block + 1) * BLOCK] = noise(BLOCK, block)
        client.pwrite(noise(BLOCK, block), size - len(data) + block * BLOCK)
    client.flush()
    volume.primary.kill()
    volume.restore("old", [volume.disk])

    volume.start_primary()
    assert volume.status()["primary"]["copied_blocks"] == len(changed)
    assert volume.holds(data, size - len(data))


def test_blocks_that_outlive_their_tree_are_not_copied_again(volume):
    data = noise(8 * MIB, 1)
    volume.init("256M").start().write(data, 200 * MIB)
    volume.stop()
    overwrite(volume.disk, 0, bytes(100 * MIB))
    assert volume.start().holds(data, 200 * MIB)
    assert volume.status()["primary"]["copied_blocks"] == 0
