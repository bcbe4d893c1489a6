"""Applications on a real file system, through nbdfuse and a loop device."""

import contextlib
import os
import re
from dataclasses import dataclass
from pathlib import Path

from host import BUILD, Process, Unavailable, run
from results import Sample
from servers import Server

PGBENCH_SCALE = 10
PGBENCH_CLIENTS = 8


def mount(stack: contextlib.ExitStack, server: Server, kind: str) -> Path:
    if os.geteuid() != 0 or not os.path.exists("/dev/fuse") or not os.path.exists("/dev/loop-control"):
        raise Unavailable("needs root, FUSE and loop devices")
    fuse, path = server.memory / "fuse", server.memory / "mnt"
    for directory in (fuse, path):
        directory.mkdir(exist_ok=True)
    Process(stack, "nbdfuse", fuse / "d", "--unix", server.socket).await_condition((fuse / "d").exists)
    stack.callback(run, "umount", "--lazy", fuse)
    device = run("losetup", "--find", "--show", "--sector-size=4096", fuse / "d").strip()
    stack.callback(run, "losetup", "--detach", device)
    # No discard, which would empty the volume, and no set-up left for the timed runs to pay for.
    options = {"ext4": ["-F", "-E", "nodiscard,lazy_itable_init=0,lazy_journal_init=0"], "xfs": ["-fK"]}
    run(f"mkfs.{kind}", "-q", *options[kind], device)
    run("mount", device, path)
    stack.callback(run, "umount", path)
    return path


@dataclass(frozen=True)
class FileMix:
    mix: str
    kind: str

    def prepare(self, stack: contextlib.ExitStack, server: Server) -> None:
        mount(stack, server, self.kind)

    def __call__(self, server: Server, seconds: float) -> Sample:
        return Sample(float(run(BUILD / "filemix", self.mix, server.memory / "mnt", seconds)), "ops/s")


class Pgbench:
    @staticmethod
    def postgres(server: Server, program: str, *words: object) -> str:
        paths = sorted(Path("/usr/lib/postgresql").glob(f"*/bin/{program}"))
        if not paths:
            raise Unavailable("needs PostgreSQL")
        return run("runuser", "-u", "postgres", "--", "env", f"PGHOST={server.memory}/mnt/postgres",
                   f"PGDATA={server.memory}/mnt/postgres", paths[-1], *words, cwd=server.memory)

    def prepare(self, stack: contextlib.ExitStack, server: Server) -> None:
        home = mount(stack, server, "ext4") / "postgres"
        run("install", "--directory", "--owner=postgres", home)
        self.postgres(server, "initdb", "--no-sync")
        self.postgres(server, "pg_ctl", "start", "--log", home / "log", "-o", f"-h '' -k {home}")
        stack.callback(self.postgres, server, "pg_ctl", "stop", "--mode=immediate")
        self.postgres(server, "pgbench", "--initialize", f"--scale={PGBENCH_SCALE}", "postgres")
        self.postgres(server, "psql", "--command=CHECKPOINT")
        run("sync", "--file-system", home)

    def __call__(self, server: Server, seconds: float) -> Sample:
        output = self.postgres(server, "pgbench", f"--client={PGBENCH_CLIENTS}", "--jobs=2",
                               f"--time={max(1, round(seconds))}", "postgres")
        return Sample(float(re.findall(r"tps = ([\d.]+)", output)[0]), "tps")
