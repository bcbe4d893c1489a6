"""Damage is repaired while serving, or reported; and failing disks lose nothing."""

import errno
import os
import random

import nbd
import pytest

from disk_format import Disk
from harness import BLOCK, MIB, finish, noise, overwrite, run, stays_pending, wait_until
from machine import fuse_file, tmpfs

DATA = noise(8 * MIB, "data")
NO_SCRUB = "scrub-rate=0"


def sealed_with_data(volume, **options):
    volume.init(**options).start().write(DATA)
    volume.stop()
    return [Disk(volume, path) for path in volume.disks]


def start_without_scrubs(volume, *parameters):
    for which in range(len(volume.addresses)):
        volume.start_backup(which, "--scrub-rate", "0")
    volume.start_primary(NO_SCRUB, *parameters)


def is_whole(disk, data=DATA):
    return all(disk.plaintext(block) == data[block * BLOCK:(block + 1) * BLOCK]
               for block in range(0, len(data) // BLOCK, 1 + len(data) // (2 * MIB)))


def damage(disk, what):
    for place in ([disk.data_place(block) for block in (5, 700, 705)] if what == "data"
                  else disk.page_places(700, what)):
        disk.damage(place)


@pytest.mark.parametrize("what", ["data", 0])
def test_a_read_repairs_data_and_leaves(volume, what):
    primary, _ = sealed_with_data(volume)
    damage(primary, what)
    start_without_scrubs(volume)
    assert volume.holds(DATA)
    scrub = volume.status()["primary"]["scrub"]
    assert scrub["repaired_blocks"] == scrub["damaged_blocks"] >= 3
    assert "repaired from a backup" in volume.primary.log
    volume.scrub()
    volume.stop()
    assert is_whole(primary)


@pytest.mark.parametrize("zeroed", [False, True], ids=["flipped", "zeroed"])
@pytest.mark.parametrize("levels", [[1], [4], [1, 2, 3, 4]], ids=str)
def test_upper_tree_pages_are_rebuilt_with_no_other_node(volume, levels, zeroed):
    disk, = sealed_with_data(volume, backups=0)
    data = DATA[:MIB] + bytes(MIB) + DATA[:MIB] + DATA[3 * MIB:]
    volume.start().write(DATA[:MIB], 2 * MIB)
    volume.connect().trim(MIB, MIB)
    volume.stop()
    for place in (place for level in levels for place in disk.page_places(700, level)):
        if zeroed:
            overwrite(disk.path, place * BLOCK, bytes(BLOCK))
        else:
            disk.damage(place)
    assert volume.start().holds(data)
    assert volume.primary.log.count("rebuilt from the pages below") == 1
    assert volume.scrub()["primary"]["repaired_blocks"] == 0
    volume.stop()
    assert is_whole(disk, data)


@pytest.mark.parametrize("node", [0, 1], ids=["primary", "backup"])
def test_the_background_scrub_rewrites_a_rebuilt_page(volume, node):
    disk = sealed_with_data(volume)[node]
    damage(disk, 3)
    volume.start()
    volume.await_status(lambda status: [status["primary"], *status["backups"]][node]["scrub"]["last_pass"],
                        "the scrub")
    volume.stop()
    assert is_whole(disk)


@pytest.mark.parametrize("what", ["data", 0])
@pytest.mark.parametrize("node", [0, 1], ids=["primary", "backup"])
def test_the_background_scrub_repairs_cold_damage(volume, node, what):
    disk = sealed_with_data(volume)[node]
    damage(disk, what)
    volume.start()
    volume.await_status(lambda status: (scrub := [status["primary"], *status["backups"]][node]["scrub"])
                        ["last_pass"] and scrub["repaired_blocks"] >= 3, "the scrub")
    volume.stop()
    assert is_whole(disk)


def test_the_scrub_command_reports_what_it_repaired(volume):
    primary, backup = sealed_with_data(volume)
    start_without_scrubs(volume)
    primary.damage(primary.data_place(1))
    damage(backup, "data")
    report = volume.scrub()
    assert report["primary"]["repaired_blocks"] == 1 and report["backups"][0]["repaired_blocks"] == 3
    assert report["primary"]["checked_blocks"] == len(DATA) // BLOCK
    assert volume.scrub()["backups"][0]["repaired_blocks"] == 0


@pytest.mark.parametrize("cache", ["128K", "all"])
@pytest.mark.parametrize("node", [0, 1], ids=["primary", "backup"])
def test_a_disk_swapped_for_an_old_copy_under_a_running_node_heals(volume, node, cache):
    disks = sealed_with_data(volume)
    old = disks[node].path.read_bytes()
    volume.start_backup(0, "--metadata-cache", cache)
    volume.start_primary(f"metadata-cache={cache}", "log-size=1M")
    data = bytearray(noise(48 * MIB, "new"))
    volume.write(data)
    volume.scrub()
    overwrite(disks[node].path, 0, old)

    data[MIB:2 * MIB] = bytes(MIB)
    volume.write(bytes(MIB), MIB)
    assert volume.holds(data)
    volume.scrub()
    volume.stop()
    assert is_whole(disks[node], data)


@pytest.mark.parametrize("what", ["data", 0])
def test_with_no_good_copy_a_read_is_eio_until_the_block_is_written(volume, what):
    for disk in sealed_with_data(volume):
        damage(disk, what)
    client = volume.start().connect()
    with pytest.raises(nbd.Error) as error:
        client.pread(BLOCK, 700 * BLOCK)
    assert error.value.errnum == errno.EIO
    assert volume.holds(DATA[MIB:2 * MIB], MIB)
    assert volume.scrub(status=1)["primary"]["unrepaired_blocks"] == (3 if what == "data" else 128)
    assert volume.status()["condition"] == "degraded"

    volume.write(DATA)
    assert volume.holds(DATA)
    volume.scrub()
    volume.await_health()


def test_a_block_moved_to_another_place_is_not_served(volume):
    disk, = sealed_with_data(volume, backups=0)
    overwrite(disk.path, disk.data_place(1) * BLOCK, disk.read(disk.data_place(0)))
    with pytest.raises(nbd.Error):
        volume.start().connect().pread(BLOCK, BLOCK)


def test_a_changed_header_byte_gives_a_repair_or_a_refusal(volume):
    volume.init("1M", backups=0).start().write(b"data")
    volume.stop()
    header = volume.disk.read_bytes()[:BLOCK]
    copies = (0, volume.disk.stat().st_size - BLOCK)
    for at in [0, 16, 32, 36, 40, 72, 80, 84, 2000, BLOCK - 1]:
        changed = bytes([header[at] ^ 1])
        for copy in copies:
            overwrite(volume.disk, copy + at, changed)
        assert "p.img" in volume.refusal()
        overwrite(volume.disk, random.Random(at).choice(copies), header)
        assert volume.start().holds(b"data")
        volume.stop()
        image = volume.disk.read_bytes()
        assert image[:BLOCK] == image[-BLOCK:] == header


def break_with_enospc(volume):
    directory = tmpfs(volume.cleanup, volume.dir / "small", "48M")

    def fill():
        run("dd", "if=/dev/zero", f"of={directory}/filler", "bs=4096", status=1)
    return directory / "disk.img", fill, (directory / "filler").unlink, "No space left"


def break_with_eio(volume):
    trigger, backing, server = (volume.dir / name for name in ("trigger", "backing", "faulty.sock"))
    run("truncate", "-s", "80M", backing)
    volume.spawn("faulty", "nbdkit", "-f", "-U", server, "--filter=error", "file", backing,
                 "error-pwrite-rate=100%", f"error-pwrite-file={trigger}")
    wait_until(server.exists, "nbdkit")
    return fuse_file(volume, volume.cleanup, server), trigger.touch, trigger.unlink, "Input/output"


@pytest.mark.parametrize("fault", [break_with_enospc, break_with_eio])
@pytest.mark.parametrize("node", ["primary", "backup"])
def test_a_failing_disk_loses_nothing_and_service_resumes(volume, node, fault):
    path, begin, end, cause = fault(volume)
    if node == "primary":
        volume.disk = path
    else:
        volume.backup_disks = [path]
    client = volume.init(options=["--durability", "anchored"]).start().connect()
    volume.write(DATA)
    begin()
    client.pwrite(DATA, len(DATA))
    flush = client.aio_flush()
    volume.await_status(lambda status: cause in status["summary"], "the cause")
    assert stays_pending(client, flush, 0.5) and volume.holds(DATA * 2)
    end()
    finish(client, flush)
    volume.await_health()

    # The disk that failed must now have everything, on its own.
    volume.kill_all()
    volume.reformat(volume.backup_disks[0] if node == "primary" else volume.disk)
    assert volume.start().holds(DATA * 2)


def test_a_grown_disk_gets_its_second_header_at_the_new_end(volume):
    sealed_with_data(volume, backups=0)
    os.truncate(volume.disk, 100 * MIB)
    volume.start().stop()
    assert "has been enlarged" in volume.primary.log and "damaged" not in volume.primary.log
    overwrite(volume.disk, 100 * MIB - BLOCK, b"x")
    volume.start().stop()
    assert "damaged copy of the header" in volume.primary.log and "enlarged" not in volume.primary.log
    overwrite(volume.disk, 0, bytes(BLOCK))
    assert volume.start().holds(DATA)
