"""What waits for the backups, and what does not."""

import itertools
import signal

import nbd
import pytest

from harness import (BLOCK, MIB, SANITIZER, as_buffer, finish, noise, stays_pending, wait_until)
from machine import Proxy


@pytest.mark.parametrize("request_kind", ["flush", "empty flush", "write", "zero", "trim"])
def test_with_the_backup_paused_a_write_returns_and_a_flush_does_not(volume, request_kind):
    client = volume.init().start().connect()
    volume.write(b"before")
    volume.backups[0].pause()
    if request_kind != "empty flush":
        client.pwrite(b"during", 0)
        assert client.pread(6, 0) == b"during"
    fua = {"flags": nbd.CMD_FLAG_FUA}
    cookie = {
        "write": lambda: client.aio_pwrite(as_buffer(b"x"), BLOCK, **fua),
        "zero": lambda: client.aio_zero(BLOCK, BLOCK, **fua),
        "trim": lambda: client.aio_trim(BLOCK, BLOCK, **fua),
    }.get(request_kind, client.aio_flush)()
    assert stays_pending(client, cookie, 0.5)
    volume.backups[0].resume()
    finish(client, cookie)


def test_sync_all_writes_makes_a_plain_write_wait(volume):
    client = volume.init().start("sync-all-writes=true").connect()
    volume.backups[0].pause()
    cookie = client.aio_pwrite(as_buffer(b"x"), 0)
    assert stays_pending(client, cookie)
    volume.backups[0].resume()
    finish(client, cookie)


def test_a_full_log_makes_writers_wait_in_bounded_memory(volume):
    writer, reader = volume.init("256M").start().connect(), volume.connect()
    volume.backups[0].pause()
    for written in itertools.count():
        assert written < 200
        cookie = writer.aio_pwrite(as_buffer(noise(MIB, written)), written * MIB)
        if stays_pending(writer, cookie, 2):
            break
    assert written <= 32
    assert reader.pread(MIB, 0) == noise(MIB, 0)
    # The log, nbdkit's sixteen buffers, and the program itself.
    assert SANITIZER or volume.primary.memory() < (32 + 16 + 32) * MIB
    volume.backups[0].resume()
    finish(writer, cookie)
    assert volume.holds(noise(MIB, written), written * MIB)


def test_a_flush_covers_the_writes_of_other_connections(volume):
    writer, flusher = volume.init().start().connect(), volume.connect()
    writer.pwrite(b"elsewhere", 0)
    flusher.flush()
    volume.primary.kill()
    volume.reformat(volume.disk)
    volume.start_primary()
    assert volume.holds(b"elsewhere")


def test_plain_writes_replicate_in_the_background(volume):
    volume.init().start().connect().pwrite(b"unflushed", 0)
    volume.await_status(lambda status: status["backups"][0]["position"]["index"] == 1)


def test_a_blocked_flush_does_not_keep_nbdkit_from_stopping(volume):
    client = volume.init().start().connect()
    client.pwrite(b"last words", 0)
    volume.backups[0].kill()
    cookie = client.aio_flush()
    assert stays_pending(client, cookie, 0.3)
    volume.primary.signal(signal.SIGTERM)
    with pytest.raises(nbd.Error):
        finish(client, cookie)
    volume.stop_primary()
    assert "only 1 of the disks" in volume.primary.log
    assert volume.start().holds(b"last words")


def test_a_broken_connection_resumes_from_the_log(volume):
    proxy = Proxy(volume.cleanup, volume.init().addresses[0])
    volume.start_backup(0, listen=proxy.target)
    volume.start_primary()
    client = volume.connect()
    for turn in range(5):
        client.pwrite(noise(2 * MIB, turn), turn * 2 * MIB)
        proxy.break_connections()
        finish(client, client.aio_flush())
    status = volume.await_health()
    assert status["record"]["ballot"] == 1 and status["backups"][0]["copied_blocks"] == 0
    volume.primary.kill()
    volume.reformat(volume.disk)
    volume.start_primary()
    assert volume.holds(b"".join(noise(2 * MIB, turn) for turn in range(5)))


@pytest.mark.parametrize("faults, backups", [(0, 0), (1, 1), (1, 2), (2, 2), (2, 3), (2, 4)])
def test_any_f_nodes_may_be_rolled_back_together(volume, faults, backups):
    volume.init(backups=backups, options=["--faults", faults]).save("old")
    volume.start().await_health()
    volume.write(noise(MIB, 1))
    volume.primary.kill()
    for which in range(faults - 1):
        volume.backups[which].kill()
    for disk in volume.disks[:faults]:
        volume.restore("old", [disk])
    for which in range(faults - 1):
        volume.start_backup(which)
    volume.start_primary()
    assert volume.holds(noise(MIB, 1))
    volume.await_health()


@pytest.mark.parametrize("fate", ["kill", "pause"])
@pytest.mark.parametrize("faults", [1, 2])
def test_with_2f_backups_flushes_go_on_while_f_are_out(volume, faults, fate):
    volume.init(backups=2 * faults).start("log-size=4M").await_health()
    for which in range(faults):
        getattr(volume.backups[which], fate)()
    data = noise(48 * MIB, 1)
    volume.write(data)
    assert SANITIZER or volume.primary.memory() < 48 * MIB
    status = volume.await_status(lambda status: len(status["record"]["backups"]) == faults)
    assert status["condition"] == "degraded" and volume.addresses[0] in status["summary"]

    # The smaller configuration survives the primary's loss without the absent backups.
    volume.primary.kill()
    volume.reformat(volume.disk)
    for which in range(faults):
        volume.backups[which].kill()
    volume.start_primary()
    assert volume.holds(data)
    for which in range(faults):
        volume.start_backup(which)
    volume.await_health()


@pytest.mark.parametrize("disk", ["intact", "rolled back", "formatted"])
def test_a_backup_rejoins_by_itself_and_the_client_only_waits(volume, disk):
    data = bytearray(noise(20 * MIB, 1))
    volume.init().start().write(data)
    volume.stop()
    volume.save("old")
    client = volume.start().connect()

    def change(blocks):
        for block in blocks:
            data[block * BLOCK:(block + 1) * BLOCK] = noise(BLOCK, block)
            client.pwrite(noise(BLOCK, block), block * BLOCK)

    change(range(0, 5120, 200))
    volume.backups[0].stop()
    change(range(100, 5120, 200))
    flush = client.aio_flush()
    assert volume.status()["condition"] == "blocked"
    if disk == "rolled back":
        volume.restore("old", volume.backup_disks)
    if disk == "formatted":
        volume.reformat(volume.backup_disks[0])
    volume.start_backup()
    finish(client, flush)
    copied = volume.await_health()["backups"][0]["copied_blocks"]
    assert copied == {"intact": 0, "rolled back": 52, "formatted": 5120}[disk]

    volume.primary.kill()
    volume.reformat(volume.disk)
    volume.start_primary()
    assert volume.holds(data)


def test_an_interrupted_catch_up_goes_on_where_it_was(volume):
    data = noise(48 * MIB, 1)
    proxy = Proxy(volume.cleanup, volume.init().addresses[0])
    volume.start_backup(0, listen=proxy.target)
    volume.start_primary()
    volume.write(data)
    volume.backups[0].kill()
    volume.reformat(volume.backup_disks[0])
    proxy.limit = len(proxy.traffic) + 24 * MIB
    volume.start_backup(0, "--log-size", "1M", listen=proxy.target)
    wait_until(lambda: len(proxy.traffic) >= proxy.limit, "half of the copy")
    volume.backups[0].kill()
    proxy.limit = None

    volume.start_backup(0, listen=proxy.target)
    assert 0 < volume.await_health()["backups"][0]["copied_blocks"] * BLOCK < 40 * MIB
    volume.primary.kill()
    volume.reformat(volume.disk)
    volume.start_primary()
    assert volume.holds(data)


def test_a_changed_address_takes_effect_while_serving(volume):
    client = volume.init().start().connect()
    client.pwrite(b"moved", 0)
    volume.backups[0].stop()
    flush = client.aio_flush()
    old, volume.addresses[0] = volume.addresses[0], volume.addresses[0].replace(":7001", ":7002")
    volume.start_backup()
    volume.config.write_text(volume.config.read_text().replace(old, volume.addresses[0]))
    finish(client, flush)
    assert volume.await_health()["record"]["backups"][0]["address"] == volume.addresses[0]


def test_a_config_that_goes_bad_while_serving_is_ignored(volume):
    volume.init().start()
    volume.config.write_text("backup = nonsense\n")
    volume.primary.await_line("keeping the present backups")
    volume.write(b"still here")


def test_two_addresses_of_one_backup_count_once(volume):
    volume.init(backups=2, options=["--faults", 2])
    proxy = Proxy(volume.cleanup, volume.addresses[1])
    proxy.target = volume.addresses[0]
    volume.start_backup(0)
    assert "the same process" in volume.refusal()


@pytest.mark.parametrize("faults", [0, 1])
def test_a_replaced_primary_never_completes_another_flush(volume, faults):
    client = volume.init(backups=faults).start().connect()
    volume.write(b"shared past")
    old = volume.primary
    old.pause()
    volume.save("second", [volume.disk])
    volume.start_primary(disk=f"{volume.disk}.second")
    old.resume()
    with pytest.raises(nbd.Error):
        finish(client, client.aio_flush())
    with pytest.raises(nbd.Error):
        client.pread(1, 0)
    assert "was replaced" in old.log

    volume.write(b"own future", BLOCK)
    volume.disconnect()
    old.stop(status=1)
    assert volume.holds(b"shared past")
    volume.await_status(lambda status: status["healthy"] and status["primary"]["reachable"])


def test_the_last_backup_is_not_left_half_overwritten_when_the_source_dies(volume):
    """R6 lets this copy begin, and yet the two crashes below are within f = 2."""
    volume.init(backups=2, options=["--faults", 2])
    proxy = Proxy(volume.cleanup, volume.addresses[1])
    volume.start_backup(0)
    volume.start_backup(1, listen=proxy.target)
    volume.start_primary()
    volume.write(noise(MIB, 1))
    proxy.limit = 0
    volume.connect().pwrite(noise(8 * MIB, 2), MIB)
    volume.await_status(lambda status: status["backups"][0]["position"]["index"] >= 9 * MIB // BLOCK)
    volume.primary.kill()

    proxy.break_connections()
    proxy.limit = len(proxy.traffic) + 4 * MIB
    volume.launch_primary()
    wait_until(lambda: len(proxy.traffic) >= proxy.limit, "half of the copy")
    for process, disk in ((volume.primary, volume.disk), (volume.backups[0], volume.backup_disks[0])):
        process.kill()
        volume.reformat(disk)
    proxy.break_connections()
    proxy.limit = None
    volume.start_backup(0)
    volume.start_primary()
    assert volume.holds(noise(MIB, 1))


def test_a_needed_member_that_is_behind_is_not_overwritten_when_another_rejoins(volume):
    client = volume.init(backups=2, options=["--faults", 2]).start().connect()
    volume.write(b"on every node")
    volume.backups[0].kill()
    volume.backups[1].pause()
    client.pwrite(b"on the primary alone", 0)
    volume.start_backup(0)
    volume.primary.await_line(f"{volume.addresses[0]} is back")
    flush = client.aio_flush()
    assert stays_pending(client, flush, 0.5)
    volume.backups[1].resume()
    finish(client, flush)
    status = volume.await_health()
    assert status["backups"][1]["copied_blocks"] == 0 and status["record"]["ballot"] == 1
