"""What the tests borrow from the kernel: mounts, loop devices and network namespaces. Each skips
the test where the machine does not allow it."""

import contextlib
import errno
import fcntl
import itertools
import os
import queue
import socket
import threading
import time
from pathlib import Path

import pytest

from harness import BLOCK, fresh_host, run, wait_until

_names = itertools.count()


def need_root():
    if os.geteuid() != 0:
        pytest.skip("needs root")


def need_fuse():
    need_root()
    if not os.access("/dev/fuse", os.W_OK):
        pytest.skip("needs /dev/fuse")


def run_or_skip(*command):
    need_root()
    result = run(*command, status=None)
    if result.returncode != 0:
        pytest.skip(f"{command[0]} does not work here: {result.stderr.strip()}")
    return result


def loop_device(stack, path, sector=4096):
    device = run_or_skip("losetup", "--find", "--show", "--sector-size", sector, path).stdout.strip()
    stack.callback(run, "losetup", "--detach", device, status=None)
    return Path(device)


def tmpfs(stack, directory, size):
    directory.mkdir()
    run_or_skip("mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs", directory)
    stack.callback(run, "umount", "--lazy", directory)
    return directory


def can_mount_tmpfs(directory):
    if os.geteuid() != 0 or run("mount", "-t", "tmpfs", "tmpfs", directory, status=None).returncode != 0:
        return False
    run("umount", directory)
    return True


def fill_up(directory):
    """Takes all the room that is left in a tmpfs(), until make_room()."""
    assert directory.is_mount()
    with open(directory / "ballast", "ab", buffering=0) as ballast:
        for size in (256 * BLOCK, BLOCK):
            try:
                while True:
                    ballast.write(bytes(size))
            except OSError as error:
                assert error.errno == errno.ENOSPC


def make_room(directory):
    (directory / "ballast").unlink(missing_ok=True)


@contextlib.contextmanager
def matchmaker_away(volume):
    """Holds the lock that every reader and writer of a file matchmaker needs."""
    directory = os.open(volume.record.parent, os.O_RDONLY)
    try:
        fcntl.flock(directory, fcntl.LOCK_EX)
        yield
    finally:
        os.close(directory)


def fuse_file(volume, stack, socket_path):
    """An NBD export as a file. An fsync of it arrives as a flush."""
    need_fuse()
    directory = volume.dir / f"fuse{next(_names)}"
    directory.mkdir()
    ready = Path(f"{directory}.pid")
    fuse = volume.spawn("nbdfuse", "nbdfuse", "-P", ready, directory / "d", "--unix", socket_path)
    wait_until(lambda: ready.exists() or not fuse.running, "nbdfuse")
    if not fuse.running:
        pytest.skip(f"nbdfuse does not work here: {fuse.log}")
    stack.callback(fuse.kill)
    stack.callback(run, "umount", "--lazy", directory, status=None)
    return directory / "d"


class FileSystem:
    """ext4 or xfs on the volume that is being served, through nbdfuse and a loop device."""

    def __init__(self, volume, kind, sector=4096):
        if kind not in Path("/proc/filesystems").read_text().split():
            run_or_skip("modprobe", kind)
        self.volume, self.kind, self.sector = volume, kind, sector
        self.path = volume.dir / "mnt"
        self.path.mkdir()
        self.device = None
        self.stack = volume.cleanup.enter_context(contextlib.ExitStack())

    def attach(self):
        file = fuse_file(self.volume, self.stack, self.volume.socket)
        self.device = loop_device(self.stack, file, self.sector)
        self.stack.callback(run, "umount", self.path, status=None)

    def create(self):
        self.attach()
        run(f"mkfs.{self.kind}", "-q", self.device)
        run("mount", self.device, self.path)
        return self

    def detach(self):
        self.stack.close()

    def check_and_mount(self):
        """Mounting replays the journal, after which fsck must find nothing to do."""
        self.attach()
        run("mount", self.device, self.path)
        run("umount", self.path)
        run(*(["e2fsck", "-fn"] if self.kind == "ext4" else ["xfs_repair", "-n"]), self.device)
        run("mount", self.device, self.path)


class Network:
    """Hosts 10.77.0.1 and so on, each in a namespace of its own, around a bridge in another."""

    def __init__(self, stack, hosts):
        self.name = f"rollbaccine-{os.getpid()}-{next(_names)}"
        run_or_skip("ip", "netns", "add", self.name)
        stack.callback(run, "ip", "netns", "delete", self.name)
        run_or_skip("ip", "-n", self.name, "link", "add", "name", "hub", "up", "type", "bridge")
        for host in range(hosts):
            space = f"{self.name}-{host}"
            run("ip", "netns", "add", space)
            stack.callback(run, "ip", "netns", "delete", space)
            run_or_skip("ip", "-n", self.name, "link", "add", f"port{host}", "type", "veth",
                        "peer", "name", "eth0", "netns", space)
            run("ip", "-n", self.name, "link", "set", f"port{host}", "up", "master", "hub")
            run("ip", "-n", space, "address", "add", f"{self.address(host)}/24", "dev", "eth0")
            for device in ("eth0", "lo"):
                run("ip", "-n", space, "link", "set", device, "up")

    @staticmethod
    def address(host):
        return f"10.77.0.{host + 1}"

    def on(self, host):
        return ["ip", "netns", "exec", f"{self.name}-{host}"]

    def cut(self, host):
        """The host's own link stays up, so its packets vanish without an error."""
        run("ip", "-n", self.name, "link", "set", f"port{host}", "nomaster")

    def join(self, host):
        run("ip", "-n", self.name, "link", "set", f"port{host}", "master", "hub")


class Proxy:
    """Relays TCP to a backup, keeping all that passes."""

    def __init__(self, stack, address):
        host, port = address.split(":")
        self.target = f"{fresh_host()}:{port}"
        self.traffic, self.sockets = bytearray(), []
        # Once this much has passed, the rest is dropped.
        self.limit = None
        self.listener = socket.create_server((host, int(port)))
        stack.callback(self.close)
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self):
        with contextlib.suppress(OSError):
            while True:
                near = self.listener.accept()[0]
                host, port = self.target.split(":")
                try:
                    far = socket.create_connection((host, int(port)))
                except ConnectionError:
                    near.close()
                    continue
                self.sockets += [near, far]
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self.relay, args=ends, daemon=True).start()

    def relay(self, source, sink):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 16):
                if self.limit is None or len(self.traffic) < self.limit:
                    self.traffic += data
                    sink.sendall(data)
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)

    def break_connections(self):
        for end in list(self.sockets):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def close(self):
        self.listener.shutdown(socket.SHUT_RDWR)
        self.break_connections()
        for end in [self.listener, *self.sockets]:
            end.close()


class Link(Proxy):
    """A proxy that can be far, thin or broken. The backup listens at its `target`."""

    def __init__(self, stack, address):
        self.delay_s = 0
        self.bytes_per_s = None
        # While this is set nothing passes, even on a new connection.
        self.cut = False
        self.severed = set()
        super().__init__(stack, address)

    def sever(self):
        """The present connections fall silent for good, and neither end is told."""
        self.severed.update(self.sockets)

    def relay(self, source, sink):
        in_flight = queue.Queue(16)
        threading.Thread(target=self.deliver, args=(in_flight, sink), daemon=True).start()
        with contextlib.suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(1 << 16):
                in_flight.put((time.monotonic() + self.delay_s, data))
        in_flight.put(None)

    def deliver(self, in_flight, sink):
        for due, data in iter(in_flight.get, None):
            rate = self.bytes_per_s
            time.sleep(max(0, due - time.monotonic()) + (len(data) / rate if rate else 0))
            if not self.cut and sink not in self.severed:
                self.traffic += data
                with contextlib.suppress(OSError):
                    sink.sendall(data)
        if sink not in self.severed:
            with contextlib.suppress(OSError):
                sink.shutdown(socket.SHUT_RDWR)


def start_behind_link(volume, which=0, *words):
    link = Link(volume.cleanup, volume.addresses[which])
    volume.start_backup(which, *words, listen=link.target)
    return link
