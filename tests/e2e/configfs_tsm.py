"""A FUSE imitation of /sys/kernel/config/tsm/report.

    configfs_tsm.py MOUNTPOINT FIRMWARE-SOCKET INTERFERENCES

For the first INTERFERENCES reports, it acts as if another process had also written the request.
"""

import errno
import socket
import stat
import sys

from fusepy import FUSE, FuseOSError, Operations

ATTRIBUTES = ("provider", "generation", "privlevel", "privlevel_floor", "inblob", "outblob", "auxblob")


class Reports(Operations):
    def __init__(self):
        self.requests, self.interferences = {}, int(sys.argv[3])

    def getattr(self, path, fh=None):
        directory, _, attribute = path[1:].partition("/")
        if directory and (directory not in self.requests or attribute not in ("", *ATTRIBUTES)):
            raise FuseOSError(errno.ENOENT)
        return {"st_mode": (stat.S_IFREG if attribute else stat.S_IFDIR) | 0o700, "st_nlink": 1}

    def mkdir(self, path, mode):
        self.requests[path[1:]] = {"provider": b"sev_guest\n", "privlevel_floor": b"0\n", "writes": 0}

    def rmdir(self, path):
        del self.requests[path[1:]]

    def readdir(self, path, fh):
        return [".", "..", *self.requests]

    def write(self, path, data, offset, fh):
        directory, attribute = path[1:].split("/")
        request = self.requests[directory]
        request["writes"] += 1
        if attribute == "inblob":
            with socket.socket(socket.AF_UNIX) as firmware:
                firmware.connect(sys.argv[2])
                firmware.sendall(data.ljust(96, b"\0"))
                response = firmware.makefile("rb").read()
            request.update(outblob=response[32:32 + 1184], auxblob=response[4000:])
            request["writes"] += self.interferences > 0
            self.interferences -= 1
        return len(data)

    def read(self, path, size, offset, fh):
        directory, attribute = path[1:].split("/")
        request = self.requests[directory]
        value = b"%d\n" % request["writes"] if attribute == "generation" else request[attribute]
        return value[offset:offset + size]


FUSE(Reports(), sys.argv[1], foreground=True, nothreads=True, direct_io=True)
