"""rollbaccine-attach's detach, on a loop device and with a stand-in for nbd-client."""

import os
from pathlib import Path

import pytest

from harness import ROOT, run
from machine import loop_device, run_or_skip


def mount(volume, source, name, *options):
    (target := volume.dir / name).mkdir()
    run_or_skip("mount", *options, source, target)
    volume.cleanup.callback(run, "umount", "--lazy", target, status=None)
    return target


def blank_device(volume, name):
    run("truncate", "-s", "32M", volume.dir / name)
    return loop_device(volume.cleanup, volume.dir / name, 512)


def detach(volume, device, locale="C"):
    """Returns the sources of what was still mounted when the device was disconnected."""
    (stand_in := volume.dir / "nbd-client").write_text("#!/bin/sh\ncut -d ' ' -f 1 /proc/mounts\n")
    stand_in.chmod(0o755)
    environment = {"PATH": f"{volume.dir}:{os.environ['PATH']}", "LC_ALL": locale, "DEVICE": str(device),
                   "SECTOR_SIZE": "512", "CONNECTIONS": "1"}
    return run(ROOT / "tools/systemd/rollbaccine-attach", "detach", env=environment).stdout.split()


@pytest.mark.parametrize("locale", ["C", "C.UTF-8"])
def test_every_mount_goes_whatever_its_name_and_no_other_does(volume, locale):
    device, other = blank_device(volume, "ours"), blank_device(volume, "theirs")
    for each in (device, other):
        run("mke2fs", "-q", each)
    first = mount(volume, device, "donn\u00e9es")
    mount(volume, first / "lost+found", "a b\\n\tc\n", "--bind")
    mount(volume, other, "other")
    with open(first / "busy", "w"):
        left = detach(volume, device, locale)
    assert str(device) not in left and str(other) in left


def test_partitions_are_unmounted(volume):
    device = blank_device(volume, "ours")
    partitions = [Path(f"{device}p{number}") for number in (1, 2)]
    for number, partition in enumerate(partitions, 1):
        run_or_skip("addpart", device, number, number * 16384, 16384)
        volume.cleanup.callback(run, "delpart", device, number, status=None)
        if not partition.exists():
            pytest.skip("nothing makes device files for partitions")
        run("mke2fs", "-q", partition)
    mount(volume, partitions[0], "outer")
    mount(volume, partitions[1], "outer/inner")
    assert not set(map(str, partitions)) & set(detach(volume, device))
