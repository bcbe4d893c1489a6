"""Zeroing with NO_HOLE takes the range's space on the primary's disk."""

import contextlib
import json

import nbd
import pytest

from harness import BLOCK, MIB, noise, run
from machine import run_or_skip, tmpfs

NO_HOLE, FAST = nbd.CMD_FLAG_NO_HOLE, nbd.CMD_FLAG_FAST_ZERO


def allocation(volume):
    return [(extent["length"], extent["description"])
            for extent in json.loads(run("nbdinfo", "--map", "--json", volume.uri).stdout)]


def allocated(volume):
    return volume.disk.stat().st_blocks * 512


def test_a_range_zeroed_with_no_hole_can_be_written_on_a_full_disk(volume):
    directory = tmpfs(volume.cleanup, volume.dir / "small", "32M")
    volume.disk = directory / "p.img"
    client = volume.init("256M").start().connect()
    offset, data = 126 * MIB + 5, noise(4 * MIB, 1)
    client.zero(len(data), offset, NO_HOLE)
    with open(directory / "ballast", "wb", buffering=0) as ballast, contextlib.suppress(OSError):
        while True:
            ballast.write(bytes(BLOCK))
    volume.write(data, offset)
    volume.stop()
    assert "No space" not in volume.primary.log
    assert volume.start().holds(data, offset)


@pytest.mark.parametrize("flags", [NO_HOLE, NO_HOLE | FAST])
def test_without_room_it_fails_with_enospc_and_changes_nothing(volume, flags):
    volume.disk = tmpfs(volume.cleanup, volume.dir / "small", "16M") / "p.img"
    volume.init().start().write(b"kept")
    with pytest.raises(nbd.Error) as failure:
        volume.connect().zero(64 * MIB, 0, flags)
    assert failure.value.errno == "ENOSPC" and volume.holds(b"kept")
    volume.write(noise(MIB, 1), MIB)


def test_only_a_range_zeroed_with_no_hole_stops_being_a_hole(volume):
    client = volume.init().start().connect()
    client.zero(32 * MIB, 0)
    client.trim(32 * MIB, 32 * MIB)
    assert allocated(volume) < MIB and allocation(volume) == [(64 * MIB, "hole,zero")]
    client.zero(8 * MIB, 3 * BLOCK, NO_HOLE | FAST)
    assert allocated(volume) > 8 * MIB and allocation(volume) == [
        (3 * BLOCK, "hole,zero"), (8 * MIB, "zero"), (56 * MIB - 3 * BLOCK, "hole,zero")]


def test_where_only_writing_allocates_it_writes_and_does_not_claim_to_be_fast(volume):
    (directory := volume.dir / "ramfs").mkdir()
    run_or_skip("mount", "-t", "ramfs", "ramfs", directory)
    volume.cleanup.callback(run, "umount", "--lazy", directory)
    volume.disk = directory / "p.img"
    volume.init().start().write(b"kept")
    client = volume.connect()
    with pytest.raises(nbd.Error) as failure:
        client.zero(MIB, 0, NO_HOLE | FAST)
    assert failure.value.errno in ("ENOTSUP", "EOPNOTSUPP") and volume.holds(b"kept")
    client.zero(MIB, 0, NO_HOLE)
    assert volume.holds(bytes(MIB)) and allocation(volume)[0] == (MIB, "data")
