"""Every kind of NBD request, at any offset and length."""

import random
from concurrent.futures import ThreadPoolExecutor

import nbd
import pytest

from disk_format import Disk
from harness import BLOCK, GIB, MIB, SANITIZER, TIB, as_buffer, finish, noise, run, wait_until
from machine import FileSystem, loop_device

CONNECTIONS = 4
WINDOW = 192 * 1024


def extents(client, offset, size):
    """Pairs of a length and whether it is zeros, with neighbours of one kind joined."""
    found, end = [], offset + size

    def take(_context, _offset, entries, _error):
        for length, flags in zip(entries[::2], entries[1::2]):
            zero = bool(flags & nbd.STATE_ZERO)
            found.append((length + (found.pop()[0] if found and found[-1][1] == zero else 0), zero))

    while (at := offset + sum(length for length, _ in found)) < end:
        client.block_status(min(end - at, 2 * GIB), at, take)
    return found


def random_request(client, chance, base, model, low, high):
    start = chance.randrange(low, high)
    if chance.random() < 0.4:
        start = max(low, start - start % BLOCK)
    size = min(high - start, chance.choice([1, 511, 512, BLOCK, 3 * BLOCK, chance.randrange(1, WINDOW)]))
    flags = nbd.CMD_FLAG_FUA if chance.random() < 0.02 else 0
    kind = chance.random()
    if kind < 0.45:
        model[start:start + size] = chance.randbytes(size)
        client.pwrite(bytes(model[start:start + size]), base + start, flags)
    elif kind < 0.6:
        model[start:start + size] = bytes(size)
        if kind < 0.5:
            client.trim(size, base + start, flags)
        else:
            client.zero(size, base + start, flags | chance.choice(
                [0, nbd.CMD_FLAG_FAST_ZERO, nbd.CMD_FLAG_NO_HOLE]))
    elif kind < 0.62:
        for length, zero in extents(client, base + start, size):
            assert not (zero and any(model[start:start + length]))
            start += length
    else:
        assert client.pread(size, base + start) == model[start:start + size]


@pytest.mark.parametrize("cache", ["128K", "all"])
def test_random_requests_agree_with_a_model(volume, cache):
    """Windows lie all over the tree. In each round every connection owns a share of each window,
    and the shares meet in the middle of blocks."""
    chance = random.Random(cache)
    windows = {slot * GIB + chance.randrange(GIB // 2): bytearray(WINDOW) for slot in range(40)}
    volume.init("40G").start(f"metadata-cache={cache}", "log-size=1M")
    clients = [volume.connect() for _ in range(CONNECTIONS)]

    def work(client, seed, low, high):
        own = random.Random(seed)
        for _ in range(150):
            random_request(client, own, *own.choice(list(windows.items())), low, high)

    with ThreadPoolExecutor(CONNECTIONS) as pool:
        for _ in range(8):
            edges = [0, *sorted(chance.sample(range(1, WINDOW), CONNECTIONS - 1)), WINDOW]
            chance.shuffle(clients)
            seeds = [chance.random() for _ in clients]
            list(pool.map(work, clients, seeds, edges, edges[1:]))
    clients[0].flush()
    assert all(volume.holds(model, base) for base, model in windows.items())

    volume.primary.kill()
    volume.reformat(volume.disk)
    volume.start_primary(f"metadata-cache={cache}")
    assert all(volume.holds(model, base) for base, model in windows.items())


def test_concurrent_sector_writes_into_one_block_all_survive(volume):
    clients = [volume.init().start().connect(), volume.connect()]
    for turn in range(400):
        data = noise(BLOCK, turn)
        sent = [(client, client.aio_pwrite(as_buffer(data[at:at + 512]), at))
                for client, at in zip(clients * 4, range(0, BLOCK, 512))]
        for client, cookie in sent:
            finish(client, cookie)
        assert clients[0].pread(BLOCK, 0) == data


def test_overlapping_writes_take_effect_in_some_order(volume):
    one, two = volume.init().start().connect(), volume.connect()
    for turn in range(1000):
        whole, patch = noise(BLOCK, turn), noise(100, -turn - 1)
        first, second = one.aio_pwrite(as_buffer(patch), 7), two.aio_pwrite(as_buffer(whole), 0)
        finish(one, first)
        finish(two, second)
        assert one.pread(BLOCK, 0) in (whole, whole[:7] + patch + whole[107:])


def test_capabilities_are_advertised(volume):
    client = volume.init().start().connect()
    assert client.get_size() == 64 * MIB and not client.is_read_only()
    assert client.can_flush() and client.can_fua() and client.can_multi_conn()
    assert client.can_trim() and client.can_zero() and client.can_fast_zero()
    assert client.get_block_size(nbd.SIZE_MINIMUM) == 1
    assert client.get_block_size(nbd.SIZE_PREFERRED) == BLOCK


def test_extents_show_writes_at_once(volume):
    client = volume.init().start().connect()
    client.pwrite(noise(3 * BLOCK, 1), MIB)
    client.trim(BLOCK, MIB + BLOCK)
    assert extents(client, 0, 64 * MIB) == [
        (MIB, True), (BLOCK, False), (BLOCK, True), (BLOCK, False), (63 * MIB - 3 * BLOCK, True)]


def test_a_request_larger_than_the_log_goes_through(volume):
    data = noise(32 * MIB, 1)
    client = volume.init().start("log-size=1M").connect()
    client.pwrite(data, 123)
    assert client.pread(len(data), 123) == data


def test_read_only_serves_reads_and_refuses_writes(volume):
    volume.init().start().write(b"kept")
    volume.stop_primary()
    volume.start_primary(flags=["-r"])
    client = volume.connect()
    client.set_strict_mode(0)
    assert client.is_read_only()
    with pytest.raises(nbd.Error):
        client.pwrite(b"lost", 0)
    assert client.pread(4, 0) == b"kept"


def test_a_terabyte_costs_next_to_nothing(volume):
    volume.init("1T")
    assert all(disk.stat().st_blocks * 512 <= 64 * 1024 for disk in volume.disks)
    volume.start_backup(0, "--metadata-cache", "4M", "--log-size", "4M")
    volume.start_primary("metadata-cache=4M", "log-size=4M")
    client = volume.connect()
    assert client.get_size() == TIB and extents(client, 0, TIB) == [(TIB, True)]
    assert all(client.pread(MIB, at) == bytes(MIB) for at in (0, TIB // 3, TIB - MIB))

    # These touch 48 MiB of tree pages.
    offsets = [turn * (TIB // 6000) // BLOCK * BLOCK for turn in range(6000)]
    for offset in offsets:
        client.pwrite(noise(BLOCK, offset), offset)
    client.flush()
    assert all(client.pread(BLOCK, offset) == noise(BLOCK, offset) for offset in offsets[::7])
    if not SANITIZER:
        assert volume.primary.memory() < 40 * MIB and volume.backups[0].memory() < 40 * MIB

    for offset in range(0, TIB, 2 * GIB):
        client.trim(2 * GIB, offset)
    assert all(client.pread(BLOCK, offset) == bytes(BLOCK) for offset in offsets[::7])
    wait_until(lambda: extents(client, 0, TIB) == [(TIB, True)], "the trim to show")


@pytest.mark.parametrize("kind", ["direct file", "device", "buffered device"])
def test_other_kinds_of_disk_hold_data(volume, kind):
    if "device" in kind:
        for name in ("p", "b"):
            run("truncate", "-s", "80M", volume.dir / name)
        volume.disk = loop_device(volume.cleanup, volume.dir / "p", 512)
        volume.backup_disks = [loop_device(volume.cleanup, volume.dir / "b")]
    direct = {"direct file": "true", "buffered device": "false"}.get(kind)
    if direct == "true" and run("dd", "if=/dev/zero", f"of={volume.dir}/probe", "bs=4096", "count=1",
                                "oflag=direct", status=None).returncode != 0:
        pytest.skip("this file system has no O_DIRECT")
    parameters = [f"direct={direct}"] if direct else []
    data = noise(10 * MIB + 5, 1)
    volume.init().start_backup(0, *[f"--{word}" for word in parameters])
    volume.start_primary(*parameters)
    volume.write(data, 77)
    volume.primary.kill()
    volume.start_primary(*parameters)
    assert volume.holds(data, 77)
    volume.stop()
    assert all(Disk(volume, disk).plaintext(1) == data[BLOCK - 77:][:BLOCK] for disk in volume.disks)


@pytest.mark.parametrize("kind", ["ext4", "xfs"])
def test_mkfs_works_with_small_sectors(volume, kind):
    files = FileSystem(volume.init("512M").start(), kind, sector=512).create()
    (files.path / "file").write_bytes(noise(MIB, 1))
    files.detach()
    files.check_and_mount()
    assert (files.path / "file").read_bytes() == noise(MIB, 1)
