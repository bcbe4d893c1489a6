"""A sector that gives EIO until it is next written stops nothing, wherever it is."""

import sys
from pathlib import Path

import nbd
import pytest

from disk_format import Disk
from harness import BLOCK, MIB, PRELOADED, noise, run

HERE = Path(__file__).parent
DATA = noise(4 * MIB, "data")
PLACES = {
    "first header": lambda disk: 0,
    "last header": lambda disk: disk.path.stat().st_size // BLOCK - 1,
    "first checkpoint": lambda disk: 1,
    "second checkpoint": lambda disk: 2,
    "journal": lambda disk: 16,
    "first slot of a leaf": lambda disk: disk.page_places(700, 0)[0],
    "second slot of a leaf": lambda disk: disk.page_places(700, 0)[1],
    "first slot of the root": lambda disk: disk.page_places(700, 4)[0],
    "second slot of the root": lambda disk: disk.page_places(700, 4)[1],
    "data": lambda disk: disk.data_place(700),
}


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    path = tmp_path_factory.mktemp("bad_sector") / "bad_sector.so"
    run("cc", "-shared", "-fPIC", "-D_GNU_SOURCE", "-o", path, HERE / "bad_sector.c")
    return path


def start_with_bad_sector(volume, library, where, **options):
    volume.init(**options).start().write(DATA)
    volume.stop()
    offset = PLACES[where](Disk(volume, volume.disk)) * BLOCK
    volume.start_backups()
    volume.start_primary(
        prefix=[sys.executable, HERE / "deny_io_uring.py"],
        environment=["env", f"LD_PRELOAD={':'.join([*PRELOADED, str(library)])}",
                     f"BAD_SECTOR_OFFSET={offset}"])


@pytest.mark.parametrize("where", PLACES)
def test_a_primary_goes_on_past_a_bad_sector(volume, library, where):
    start_with_bad_sector(volume, library, where)
    volume.write(DATA[701 * BLOCK:702 * BLOCK], 701 * BLOCK)
    volume.write(DATA, len(DATA))
    assert volume.holds(DATA * 2)
    volume.scrub()
    volume.await_health()
    volume.stop()
    volume.reformat(volume.backup_disks[0])
    assert volume.start().holds(DATA * 2)


def test_a_bad_sector_does_not_fail_the_blocks_beside_it(volume, library):
    start_with_bad_sector(volume, library, "data", backups=0)
    with pytest.raises(nbd.Error):
        volume.connect().pread(BLOCK, 700 * BLOCK)
    assert volume.scrub(status=1)["primary"]["unrepaired_blocks"] == 1
    volume.write(DATA[700 * BLOCK:701 * BLOCK], 700 * BLOCK)
    volume.scrub()
    assert volume.holds(DATA)
