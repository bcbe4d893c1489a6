"""Block workloads, by fio over NBD."""

import json
from dataclasses import dataclass

from host import KIB, MIB, run
from results import Sample
from servers import Server


@dataclass(frozen=True)
class Job:
    pattern: str
    depth: int
    request_bytes: int = 4 * KIB
    fsync: bool = False
    # How much of the volume it covers, if not all.
    span_bytes: int | None = None

    def __call__(self, server: Server, seconds: float) -> Sample:
        return self.measure(server, "--time_based", f"--runtime={int(seconds * 1000)}ms")

    def measure(self, server: Server, *limits: str) -> Sample:
        """fio counts the closing flush in its run time."""
        writes = "read" not in self.pattern
        flushes = server.flushes()
        cpu_s = server.process.cpu_s()
        output = run("fio", "--name=job", "--ioengine=nbd", f"--uri={server.uri}", "--output-format=json",
                     f"--rw={self.pattern}", f"--bs={self.request_bytes}", f"--iodepth={self.depth}",
                     f"--size={self.span_bytes or server.setup.size_bytes}", f"--fsync={self.fsync:d}",
                     f"--end_fsync={writes:d}", "--norandommap", "--randrepeat=0", "--disk_util=0",
                     "--random_generator=tausworthe64", *limits)
        cpu_s = server.process.cpu_s() - cpu_s
        if writes and flushes is not None and server.flushes() == flushes:
            raise RuntimeError("a write run ended without a flush")
        job = json.loads(output[output.index("{"):])["jobs"][0]
        sides = [job[side] for side in ("read", "write") if job[side]["total_ios"]]
        requests = sum(side["total_ios"] for side in sides)
        rate = requests / max(side["runtime"] for side in sides) * 1000
        latencies = [job["sync"]["lat_ns"]] if self.fsync else [side["clat_ns"] for side in sides]
        p99_ns = max(latency["percentile"]["99.000000"] for latency in latencies)
        large = self.request_bytes >= MIB
        return Sample(rate * self.request_bytes / MIB if large else rate, "MiB/s" if large else "IOPS",
                      p99_ns / 1000, cpu_s / requests * 1e6)


def fill(server: Server, size_bytes: int | None = None) -> None:
    Job("write", 4, MIB, span_bytes=size_bytes).measure(server)
