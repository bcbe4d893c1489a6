"""The ways to start a primary, all on relative paths."""

import os
import select
import shutil
import signal
import sys
from pathlib import Path

import nbd
import pytest

from harness import (BUILD, COMMAND, MIB, NBDKIT, PATIENCE, PLUGIN, ROOT, SANITIZER, noise, run,
                     wait_until)
from machine import need_root

RELATIVE = [PLUGIN, "disk=p.img", "config=vol.conf"]


def is_sealed(volume):
    return volume.status()["record"]["sealed"]


def test_in_the_foreground(volume):
    volume.init().start_backup()
    primary = volume.spawn("primary", *NBDKIT, "-f", "-U", "s", *RELATIVE, cwd=volume.dir)
    volume.socket = volume.dir / "s"
    primary.await_line("serving")
    volume.write(b"data")
    volume.disconnect()
    primary.signal(signal.SIGINT)
    assert primary.wait() == 0 and is_sealed(volume)


def test_as_a_daemon(volume):
    volume.init().start_backup()
    assert volume.spawn("parent", *NBDKIT, "-U", "s", "-P", "pid", *RELATIVE, cwd=volume.dir).wait() == 0
    pid = volume.dir / "pid"
    daemon = os.pidfd_open(int(wait_until(lambda: pid.exists() and pid.read_text())))
    try:
        volume.socket = volume.dir / "s"
        volume.write(noise(40 * MIB, 1))
        volume.await_health()
        volume.disconnect()
    finally:
        signal.pidfd_send_signal(daemon, signal.SIGTERM if sys.exc_info()[0] is None else signal.SIGKILL)
    assert select.select([daemon], [], [], PATIENCE)[0] and is_sealed(volume)
    volume.start_primary()
    assert volume.holds(noise(40 * MIB, 1))


def test_a_daemon_that_can_never_serve_says_so_before_it_forks(volume):
    volume.init().start().write(b"data")
    volume.kill_all()
    volume.start_backup()
    said = run(*NBDKIT, "-U", "s", *RELATIVE, "wait=0", cwd=volume.dir, status=1).stderr
    assert "refusing to serve" in said


AS_NOBODY = ["--user", "65534", "--group", "65534"]


@pytest.mark.parametrize("way", [[], ["-f"], ["--run", "env -u LD_PRELOAD nbdinfo $uri"]],
                         ids=["daemon", "foreground", "run"])
@pytest.mark.parametrize("owns_record, cause", [(False, "vol.record: user 65534"), (True, "may not write")])
def test_a_user_who_may_not_change_the_record_is_refused_at_once(volume, way, owns_record, cause):
    need_root()
    volume.init().start_backup()
    if owns_record:
        os.chown(volume.record, 65534, 65534)
    nbdkit = volume.spawn("nbdkit", *NBDKIT, "-U", "s", *AS_NOBODY, *RELATIVE, "wait=5", *way, cwd=volume.dir)
    assert nbdkit.wait() == 1 and cause in nbdkit.log


def test_a_user_who_owns_the_record_serves(volume):
    need_root()
    volume.init().start_backup()
    for path in (volume.dir, volume.record):
        os.chown(path, 65534, 65534)
    volume.start_primary(flags=AS_NOBODY)
    volume.write(b"data")
    volume.stop()


def test_with_run(volume):
    volume.init("1M").start_backup()
    (volume.dir / "in").write_bytes(noise(MIB, 1))
    for copy in ('in "$uri"', '"$uri" out'):
        run(*NBDKIT, "-U", "-", *RELATIVE, "--run", f"env -u LD_PRELOAD nbdcopy {copy}", cwd=volume.dir)
        assert is_sealed(volume)
    assert (volume.dir / "out").read_bytes() == noise(MIB, 1)


def test_with_run_a_refusal_fails_the_command_and_does_not_hang(volume):
    volume.init()
    said = run(*NBDKIT, "-U", "-", *RELATIVE, "wait=0", "--run", 'env -u LD_PRELOAD nbdinfo "$uri"',
               cwd=volume.dir, status=1).stderr
    assert "needs 1 running backup" in said


@pytest.mark.parametrize("way", ["socket activation", "standard input"])
def test_started_by_the_client(volume, way, monkeypatch):
    volume.init().start_backup()
    monkeypatch.chdir(volume.dir)
    client = nbd.NBD()
    command = [*NBDKIT, "--exit-with-parent", *map(str, RELATIVE)]
    if way == "socket activation":
        client.connect_systemd_socket_activation(command)
    else:
        client.connect_command([*command, "-s"])
    client.pwrite(b"data", 0, nbd.CMD_FLAG_FUA)
    client.shutdown()
    del client
    wait_until(lambda: is_sealed(volume), "the seal")


def test_a_client_waits_in_the_handshake_until_recovery_is_done(volume):
    volume.init().launch_primary().await_line("waiting: the volume needs 1 running backup")
    status = volume.status()
    assert status["condition"] == "recovering" and volume.addresses[0] in status["summary"]
    client = nbd.NBD()
    client.aio_connect_uri(volume.uri)
    client.poll(200)
    assert client.aio_is_connecting()
    volume.start_backup()
    wait_until(lambda: client.aio_is_ready() or client.poll(100) < 0, "the handshake")
    assert client.pread(4, 0) == bytes(4)


def test_recovery_gives_up_with_the_reason(volume):
    primary = volume.init().launch_primary("wait=1")
    assert primary.wait() == 1
    assert "after waiting 1 s" in primary.log and "Connection refused" in primary.log


def test_a_waiting_primary_can_be_stopped(volume):
    volume.init().launch_primary("wait=forever").await_line("waiting:").stop()
    assert is_sealed(volume)


def test_paths_in_the_config_are_relative_to_it(volume):
    volume.init()
    with open(volume.config, "a") as config:
        config.write(f"disk = b0.img\nlisten = {volume.addresses[0]}\n")
    moved = volume.dir / ("moved " + "far " * 55)
    moved.mkdir()
    for path in [*volume.dir.glob("vol.*"), *volume.backup_disks]:
        path.rename(moved / path.name)
    volume.config = moved / "vol.conf"
    volume.spawn("backup", COMMAND, "backup", "--config", volume.config, cwd="/").await_line("listening")
    volume.start_primary()
    volume.write(b"data")


def test_where_io_uring_is_denied_it_serves_on_plain_calls(volume):
    denied = [sys.executable, Path(__file__).parent / "deny_io_uring.py"]
    volume.init().start_backup(prefix=denied)
    volume.start_primary(prefix=denied)
    volume.write(noise(40 * MIB, 1))
    assert volume.holds(noise(40 * MIB, 1))
    volume.stop()
    assert all(node.log.count("using plain system calls") == 1 for node in volume.processes)


def test_where_io_uring_is_allowed_it_is_used(volume):
    need_root()
    client = volume.init().start().connect()
    for block in range(0, 64, 2):
        client.pwrite(noise(4096, block), block * 4096)
    volume.scrub()
    if "io_uring is not available" in volume.primary.log:
        pytest.skip("this kernel denies io_uring")
    infos = run("sh", "-c", f"cat /proc/{volume.primary.popen.pid}/fdinfo/*", status=None).stdout
    assert any(line.startswith("CqTail:") and int(line.split()[1]) > 0 for line in infos.splitlines())


@pytest.mark.skipif(SANITIZER, reason="uses the ordinary build")
def test_an_installed_copy_works(volume):
    said = run("cmake", "--install", BUILD, "--prefix", volume.dir / "prefix").stdout
    plugin = said.split("Serve a volume with: nbdkit ")[1].split()[0]
    run(volume.dir / "prefix/bin/rollbaccine", "init", "--config", "c", "--disk", "d", "--size", "1M",
        cwd=volume.dir)
    assert run("nbdkit", "-U", "-", plugin, "d", "config=c", "--run", 'nbdinfo --size "$uri"',
               cwd=volume.dir).stdout == f"{MIB}\n"


@pytest.mark.skipif(SANITIZER, reason="uses the ordinary build")
@pytest.mark.parametrize("way", ["as it may", "without a mount"])
def test_quickstart_tells_the_story_and_cleans_up(volume, way):
    environment = {**os.environ, "TMPDIR": str(volume.dir)}
    prefix = []
    if way == "without a mount" and os.geteuid() == 0 and shutil.which("setpriv"):
        prefix = ["setpriv", "--bounding-set=-sys_admin"]
    story = run(*prefix, ROOT / "tools/quickstart", env=environment).stdout
    plain, protected = story.split("With Rollbaccine")
    assert "Attempts left: 3" in plain.split("restarts")[1]
    assert "Attempts left: 0" in protected.split("restarts")[1]
    assert way == "as it may" or "straight over NBD" in story
    assert not list(volume.dir.iterdir()) and str(volume.dir) not in Path("/proc/mounts").read_text()


@pytest.mark.skipif(SANITIZER, reason="uses the ordinary build")
def test_quickstart_serves_until_interrupted_and_reuses_its_volume(volume):
    volume.socket = volume.dir / "kept" / "vol.sock"
    for turn in range(2):
        server = volume.spawn("quickstart", ROOT / "tools/quickstart", "--serve", volume.dir / "kept",
                              start_new_session=True,
                              preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
        try:
            server.await_line("Ctrl-C")
            assert "nbd-client" in server.log and volume.holds(b"kept" if turn else bytes(4))
            volume.write(b"kept")
        finally:
            volume.disconnect()
            os.killpg(server.popen.pid, signal.SIGINT)
        assert server.wait() == 0
