"""Today's build beside each earlier release, and on the disks that the other one wrote."""

import pytest

from harness import BUILD, MIB, noise
from load import LOAD_BYTES, Load
from machine import start_behind_link
from releases import RELEASES, release_or_skip

DATA = noise(4 * MIB, "data")


@pytest.fixture(params=RELEASES)
def old(request):
    return release_or_skip(request.param)


def serve_under_load(volume, build, **options):
    volume.build = build
    volume.init(**options).start().await_health()
    return Load(volume).start().await_flushes()


@pytest.mark.parametrize("ending", ["stop", "kill"])
@pytest.mark.parametrize("first", ["primary", "backups"])
@pytest.mark.parametrize("backups", [1, 2])
def test_nodes_are_upgraded_one_at_a_time_under_load(volume, old, backups, first, ending):
    load = serve_under_load(volume, old, backups=backups)
    volume.build = BUILD
    for node in ["primary", *range(backups)] if first == "primary" else [*range(backups), "primary"]:
        if node == "primary":
            load.expect_end()
            getattr(volume.primary, ending)()
            volume.start_primary()
            load.start()
        else:
            getattr(volume.backups[node], ending)()
            volume.start_backup(node)
        volume.await_health()
        load.await_flushes()
        assert volume.status(build=old)["healthy"]
    volume.scrub()
    load.check_after_losing_primary()


@pytest.mark.parametrize("backups", [1, 2])
@pytest.mark.parametrize("durability", ["disk", "anchored"])
@pytest.mark.parametrize("direction", ["upgrade", "downgrade"])
def test_a_sealed_volume_opens_in_the_other_build(volume, old, direction, durability, backups):
    before, after = (old, BUILD) if direction == "upgrade" else (BUILD, old)
    load = serve_under_load(volume, before, backups=backups, options=["--durability", durability])
    load.expect_end()
    volume.stop()
    volume.build = after
    assert volume.status()["condition"] == "stopped"
    volume.start().await_health()
    load.start().await_flushes()
    volume.scrub()


@pytest.mark.parametrize("backups", [1, 2])
def test_a_volume_whose_backups_stopped_first_opens_in_the_old_build(volume, old, backups):
    load = serve_under_load(volume, BUILD, backups=backups)
    load.expect_end()
    for node in [*volume.backups.values(), volume.primary]:
        node.stop()
    volume.build = old
    volume.start().await_health()
    load.start().await_flushes()


@pytest.mark.parametrize("durability", ["disk", "anchored"])
def test_a_volume_whose_old_nodes_all_crashed_opens_whole(volume, old, durability):
    load = serve_under_load(volume, old, options=["--durability", durability])
    load.expect_end()
    volume.kill_all()
    volume.build = BUILD
    if durability == "disk":
        volume.command("salvage", "--disk", volume.disk, "--accept-possible-rollback")
    volume.start().await_health()
    load.start().await_flushes()
    volume.scrub()


def test_the_old_status_follows_new_nodes_through_their_stops(volume, old):
    volume.init(backups=2).start().await_health()
    volume.write(DATA)
    assert volume.status(build=old)["healthy"]
    assert "rollbaccine_" in volume.command("status", "--prometheus", build=old).stdout
    for node, condition in ((volume.backups[0], "degraded"), (volume.backups[1], "blocked"),
                            (volume.primary, "stopped")):
        volume.disconnect()
        node.stop()
        assert volume.status(build=old)["condition"] == condition


@pytest.mark.parametrize("backups", [1, 2])
@pytest.mark.parametrize("newcomer", ["old", "new"])
def test_a_blank_backup_joins_a_primary_of_the_other_build_under_load(volume, old, newcomer, backups):
    volume.build, joining = (BUILD, old) if newcomer == "old" else (old, BUILD)
    link = start_behind_link(volume.init(backups=backups))
    for which in range(1, backups):
        volume.start_backup(which)
    volume.start_primary()
    volume.await_health()
    volume.write(DATA, LOAD_BYTES)
    load = Load(volume, pause_s=0.01).start().await_flushes()

    volume.backups[0].kill()
    volume.reformat(volume.backup_disks[0])
    # The copy lasts long enough for writes to overtake it.
    link.bytes_per_s = 16 * MIB
    volume.start_backup(0, listen=link.target, build=joining)
    volume.await_health()
    load.await_flushes()
    link.bytes_per_s = None

    # The newcomer's disk is the only one left, so everything is read from it.
    load.expect_end()
    volume.stop()
    for disk in (volume.disk, *volume.backup_disks[1:]):
        volume.reformat(disk)
    volume.start_backup(0, listen=link.target, build=joining)
    for which in range(1, backups):
        volume.start_backup(which)
    volume.start_primary()
    load.start().await_flushes()
    assert volume.holds(DATA, LOAD_BYTES)
