"""What becomes of requests that are still waiting when their client leaves."""

import fcntl
import os
import signal
import socket
import termios

import nbd
import pytest

from disk_format import Disk
from harness import BLOCK, MIB, as_buffer, finish, noise, stays_pending, wait_until

# nbdkit logs this when a waiting request notices that its client has left.
NOTICED = "aborting sleep because of connection close"


def block_writes(volume):
    """Pauses the backup and fills the log. Returns the client whose write is waiting."""
    volume.backups[0].pause()
    client = volume.connect()
    assert stays_pending(client, client.aio_pwrite(as_buffer(noise(2 * MIB, 0)), 32 * MIB), 0.3)
    return client


def vanish(volume, client):
    volume.clients.remove(client)
    with socket.socket(fileno=os.dup(client.aio_get_fd())) as connection:
        connection.shutdown(socket.SHUT_RDWR)


def abandon_flushes(volume, clients, each):
    """Has that many clients vanish, each once nbdkit has read all its flushes."""
    for client in [volume.connect() for _ in range(clients)]:
        for _ in range(each):
            client.aio_flush()
        wait_until(lambda: fcntl.ioctl(client.aio_get_fd(), termios.TIOCOUTQ, bytes(4)) == bytes(4),
                   "nbdkit to read the requests")
        vanish(volume, client)


def await_departures(volume, count):
    wait_until(lambda: volume.primary.log.count(NOTICED) >= count, "the client to be missed")


def test_requests_sent_before_a_disconnect_are_handled(volume):
    volume.init().start("log-size=1M").write(noise(3 * BLOCK, 1))
    block_writes(volume)
    client = volume.connect()
    cookies = [client.aio_pwrite(as_buffer(noise(BLOCK, 2)), 0), client.aio_zero(BLOCK, BLOCK),
               client.aio_trim(BLOCK, 2 * BLOCK), client.aio_flush()]
    assert stays_pending(client, cookies[-1], 0.5)
    client.aio_disconnect()
    await_departures(volume, len(cookies))
    volume.backups[0].resume()
    for cookie in cookies:
        finish(client, cookie)
    assert volume.holds(noise(BLOCK, 2) + bytes(2 * BLOCK))


def test_nbdkits_workers_do_not_displace_each_other(volume):
    """If they did, one could act on a disconnect before another had passed on the request before it."""
    volume.init().start().write(b"data")
    threads = [int(name) for name in os.listdir(f"/proc/{volume.primary.popen.pid}/task")]
    assert [os.sched_getscheduler(thread) for thread in threads].count(os.SCHED_BATCH) > 1


def test_a_read_that_waits_for_repair_outlasts_a_disconnect(volume):
    volume.init().start().write(noise(BLOCK, 1))
    volume.scrub()
    volume.backups[0].kill()
    disk = Disk(volume, volume.disk)
    disk.damage(disk.data_place(0))
    client, read = volume.connect(), nbd.Buffer(BLOCK)
    cookie = client.aio_pread(read, 0)
    assert stays_pending(client, cookie, 0.5)
    client.aio_disconnect()
    await_departures(volume, 1)
    volume.start_backup()
    finish(client, cookie)
    assert read.to_bytearray() == noise(BLOCK, 1)


def test_a_dead_clients_write_never_lands_on_its_successors(volume):
    volume.init().start("log-size=1M")
    vanish(volume, block_writes(volume))
    await_departures(volume, 1)
    successor, last_block = volume.connect(), 34 * MIB - BLOCK
    cookie = successor.aio_pwrite(as_buffer(noise(BLOCK, 1)), last_block)
    assert stays_pending(successor, cookie, 0.3)
    volume.backups[0].resume()
    finish(successor, cookie)
    wait_until(lambda: volume.holds(noise(2 * MIB, 0)[:-BLOCK], 32 * MIB), "the earlier write")
    successor.flush()
    assert volume.holds(noise(BLOCK, 1), last_block)


def test_requests_that_outlive_their_clients_do_not_make_nbdkit_abort(volume):
    volume.init().start()
    for turn in range(1, 7):
        volume.backups[0].pause()
        abandon_flushes(volume, clients=8, each=15)
        # nbdkit itself may fail the last request before a client leaves.
        await_departures(volume, turn * 8 * 14)
        volume.backups[0].resume()
        wait_until(lambda: not volume.primary.running or
                   volume.status()["primary"].get("flushes", 0) >= turn * 8 * 14, "the flushes")
        assert volume.primary.running


def test_the_requests_of_dead_clients_do_not_pile_up(volume):
    volume.init().start().backups[0].pause()
    abandon_flushes(volume, clients=10, each=16)
    wait_until(lambda: volume.primary.log.count("a flush gave up") >= 150 - 128, "the excess to fail")
    assert volume.primary.log.count("a flush gave up") <= 160 - 128


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGQUIT, signal.SIGHUP])
def test_a_request_that_has_lost_its_client_does_not_hold_up_a_stop(volume, number):
    volume.init().start("log-size=1M")
    vanish(volume, block_writes(volume))
    await_departures(volume, 1)
    volume.primary.signal(number)
    volume.primary.await_line("gave up waiting for room")
    volume.backups[0].resume()
    assert volume.primary.wait() == 0
