"""What the host and strangers can see and do."""

import contextlib
import os
import socket
import ssl
from pathlib import Path

import pytest

from disk_format import Disk, derive
from harness import BLOCK, MIB, NBDKIT, PLUGIN, SANITIZER, noise, run, wait_until
from machine import Network, Proxy, need_root

SECRET = b"the PIN is 8675309; "


def endpoint(address):
    host, port = address.split(":")
    return host, int(port)


def test_no_plaintext_or_key_reaches_a_disk_the_wire_or_a_log(volume):
    proxy = Proxy(volume.cleanup, volume.init("16M").addresses[0])
    volume.start_backup(0, listen=proxy.target)
    volume.start_primary(flags=["-v"])
    volume.write(SECRET * 100_000)
    volume.write(SECRET, 5 * MIB + 3)
    volume.primary.kill()
    volume.save("crashed")
    volume.reformat(volume.disk)
    volume.start_primary()
    assert volume.holds(SECRET * 100_000)
    volume.stop()

    disk = Disk(volume, volume.disk)
    keys = [disk.key, *(derive(disk.key, purpose) for purpose in (b"data", b"channel", b"record"))]
    seen = [path.read_bytes() for path in volume.dir.iterdir()
            if path.is_file() and path.name != "vol.key"]
    assert len(proxy.traffic) > 2 * len(SECRET) * 100_000
    for secret in [SECRET, *keys, *(key.hex().encode() for key in keys)]:
        assert not any(secret in place for place in [proxy.traffic, *seen])
    assert disk.read(disk.data_place(0))[:32] not in proxy.traffic


def test_the_same_data_never_gives_the_same_ciphertext(volume):
    """Not on an overwrite, after a restart, or when every file is put back as it was."""
    volume.init()
    everything = [*volume.disks, volume.record]
    volume.save("new", everything)
    ciphertexts, nonces = [], []
    for run_number in range(3):
        if run_number == 2:
            volume.restore("new", everything)
        volume.start()
        for _ in range(2):
            volume.write(b"A" * 2 * BLOCK)
            volume.scrub()
            disk = Disk(volume, volume.disk)
            assert disk.plaintext(0) == b"A" * BLOCK
            ciphertexts += [disk.read(disk.data_place(block))[:16] for block in (0, 1)]
            nonces += [disk.entry(block)[:16] for block in (0, 1)]
        volume.stop()
    assert len(set(ciphertexts)) == len(set(nonces)) == 12
    assert len({nonce[:8] for nonce in nonces}) == 3


def test_a_peer_with_another_key_gets_nothing_and_disturbs_nothing(volume, make_volume):
    volume.init().start().write(SECRET)
    before = volume.await_health()
    stranger = make_volume().init(addresses=volume.addresses)
    assert "does not hold this volume's key" in stranger.refusal()
    assert not stranger.status()["backups"][0]["reachable"]

    volume.write(SECRET, BLOCK)
    assert volume.await_health()["record"] == before["record"]
    assert "refused a peer" in volume.backups[0].log and "backup" not in volume.primary.log


def test_a_peer_with_no_key_gets_nothing_and_disturbs_nothing(volume):
    volume.init().start()
    for version in (ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        context.maximum_version = version
        with socket.create_connection(endpoint(volume.addresses[0])) as peer, pytest.raises(OSError):
            context.wrap_socket(peer)
    for junk in (b"\x0c\0\0\0\x01\0\x02\0" + bytes(8), noise(100_000, 1), b"GET / HTTP/1.0\r\n\r\n"):
        with socket.create_connection(endpoint(volume.addresses[0])) as peer:
            with contextlib.suppress(ConnectionError):
                peer.sendall(junk)
                assert len(peer.recv(100)) <= len(b"\x15\x03\x03\0\x02\x02\x0a")
    volume.write(SECRET)
    assert volume.await_health()["record"]["ballot"] == 1


def test_a_server_with_a_certificate_is_no_backup(volume):
    volume.init()
    pem = volume.dir / "server.pem"
    run("openssl", "req", "-x509", "-newkey", "ed25519", "-nodes", "-subj", "/CN=backup",
        "-keyout", pem, "-out", pem)
    volume.spawn("impostor", "openssl", "s_server", "-www", "-cert", pem, "-accept",
                 volume.addresses[0]).await_line("ACCEPT")
    assert "does not hold this volume's key" in volume.refusal()


def test_a_flood_of_idle_and_half_open_connections_holds_up_nobody(volume):
    volume.init().start().write(SECRET)
    backup = volume.backups[0]
    flood = []
    for turn in range(900):
        flood.append(volume.cleanup.enter_context(
            socket.create_connection(endpoint(volume.addresses[0]))))
        if turn % 2:
            flood[-1].sendall(b"\x16\x03\x01\x3f\xff\x01\x01\xff\xff")
    volume.write(SECRET, BLOCK)
    volume.primary.kill()
    volume.start_primary()
    assert volume.holds(SECRET, BLOCK)
    assert backup.memory("VmHWM") < 48 * MIB or SANITIZER
    assert int(run("grep", "Threads", f"/proc/{backup.popen.pid}/status").stdout.split()[1]) < 16

    def closed(peer):
        try:
            return peer.recv(100, socket.MSG_DONTWAIT) == b""
        except BlockingIOError:
            return False
        except ConnectionError:
            return True

    assert all(closed(peer) for peer in flood[:600:2])
    wait_until(lambda: all(closed(peer) for peer in flood), "the rest to be turned away")


@pytest.mark.parametrize("allowed", [False, True])
def test_remote_nbd_clients_are_refused_unless_allowed(volume, allowed):
    network = Network(volume.cleanup, 2)
    volume.init(backups=0)
    volume.spawn("primary", *network.on(0), *NBDKIT, "-f", PLUGIN, f"disk={volume.disk}",
                 f"config={volume.config}", *["allow-remote=true"] * allowed).await_line("serving")
    run(*network.on(0), "nbdinfo", "--size", "nbd://127.0.0.1")
    run(*network.on(1), "nbdinfo", "--size", f"nbd://{network.address(0)}", status=0 if allowed else 1)
    assert allowed or "allow-remote=true" in volume.processes[-1].log


def test_the_config_cannot_allow_remote_clients(volume):
    with open(volume.init(backups=0).config, "a") as config:
        config.write("allow-remote = true\n")
    assert 'unknown key "allow-remote"' in volume.refusal()


def test_nodes_leave_no_core_dump_and_lock_their_memory(volume):
    unlimited = ["sh", "-c", 'ulimit -c "$(ulimit -Hc)"; exec "$@"', "sh"]
    volume.init().start_backup(prefix=unlimited)
    volume.start_primary(prefix=unlimited)
    for node in (volume.primary, volume.backups[0]):
        limits = Path(f"/proc/{node.popen.pid}/limits").read_text()
        assert "Max core file size 0 0 bytes" in " ".join(limits.split())
        assert SANITIZER or node.memory("VmLck") > 0 or "lock memory" in node.log


def test_without_privileges_there_is_one_warning_and_it_serves(volume):
    need_root()
    if SANITIZER:
        pytest.skip("a sanitizer pretends to lock memory")
    volume.init(backups=0)
    powerless = ["prlimit", "--memlock=65536", "setpriv", "--bounding-set=-ipc_lock,-sys_resource"]
    volume.start_primary(prefix=powerless)
    volume.write(noise(40 * MIB, 1))
    assert volume.holds(noise(40 * MIB, 1))
    warnings = [line for line in volume.primary.log.splitlines() if "warning" in line]
    assert len(warnings) == 1 and "lock memory" in warnings[0] and "IO_FLUSHER" in warnings[0]


def test_the_key_is_private_and_a_readable_one_draws_a_warning(volume):
    key = volume.init().dir / "vol.key"
    assert key.stat().st_mode & 0o777 == 0o600
    os.chmod(key, 0o644)
    assert "other users can read this key" in volume.start_backup().log
