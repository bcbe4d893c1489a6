"""A planned stop never costs the proof of what is current, and never deposes a working primary."""

import signal

import pytest

from harness import MIB, SLOWABLE, finish, noise, slow_down, stays_pending, wait_until
from load import Load
from machine import fill_up, matchmaker_away, start_behind_link, tmpfs
from releases import release_or_skip

DATA = noise(4 * MIB, "data")
LATER = noise(MIB, "later")


def ask_to_stop(node):
    """Sends SIGTERM to a node that cannot leave yet, and returns once it has said so."""
    said_before = len(node.log)
    node.signal(signal.SIGTERM)
    wait_until(lambda: not node.running or "waiting" in node.log[said_before:], "what the node waits for")
    assert "waiting" in node.log[said_before:], node.log


def assert_primary_goes_on(volume, client):
    finish(client, client.aio_flush())
    assert "was replaced" not in volume.primary.log
    assert volume.await_health()["record"]["ballot"] == 1


@pytest.mark.parametrize("order", ["backup first", "primary first", "at once"])
def test_after_every_node_stops_under_load_one_disk_may_be_lost(volume, order):
    load = Load(volume.init().start()).start().await_flushes()
    load.expect_end()
    backup = volume.backups[0]
    if order == "backup first":
        backup.stop()
        volume.connect().pwrite(LATER, 40 * MIB)
        volume.disconnect()
    elif order == "at once":
        backup.signal(signal.SIGTERM)
    volume.primary.stop()
    if order == "primary first":
        backup.signal(signal.SIGTERM)
    assert backup.wait() == 0
    volume.reformat(volume.disk)
    volume.start()
    load.start().await_flushes()


@pytest.mark.parametrize("backups", [1, 2])
def test_after_a_backup_stops_the_primary_may_crash_and_lose_its_disk(volume, backups):
    volume.init(backups=backups).start().await_health()
    volume.write(DATA)
    volume.backups[0].stop()
    if backups == 2:
        volume.write(LATER, len(DATA))
    volume.connect().pwrite(b"never flushed", 40 * MIB)
    volume.lose_primary()
    volume.start_backup(0)
    volume.start_primary()
    assert volume.holds(DATA + LATER if backups == 2 else DATA)
    assert volume.await_health()["record"]["salvages"] == 0


def test_a_stopped_backups_disk_is_refused_if_it_was_rolled_back(volume):
    volume.init().start().write(DATA)
    volume.scrub()
    volume.save("old", volume.backup_disks)
    volume.write(LATER)
    volume.backups[0].stop()
    volume.lose_primary()
    volume.save("true", volume.backup_disks)
    volume.restore("old", volume.backup_disks)
    volume.start_backup(0)
    volume.refusal()

    volume.backups[0].stop()
    volume.restore("true", volume.backup_disks)
    assert volume.start().holds(LATER)


def test_the_only_source_may_restart_while_a_recovery_copies_from_it(volume):
    data = noise(32 * MIB, "much")
    link = start_behind_link(volume.init(), 0, "--stop-wait", 5)
    volume.start_primary()
    volume.write(data)
    volume.lose_primary()
    link.bytes_per_s, copy_start = 2 * MIB, len(link.traffic)
    volume.launch_primary("wait=forever")
    wait_until(lambda: len(link.traffic) > copy_start + MIB, "the copy to begin")
    volume.backups[0].stop()
    link.bytes_per_s = None
    volume.start_backup(0, listen=link.target)
    volume.primary.await_line("rollbaccine: serving")
    assert volume.holds(data)


def test_stopping_a_backup_whose_disk_is_full_does_not_depose_the_primary(volume):
    small = tmpfs(volume.cleanup, volume.dir / "small", "16M")
    volume.backup_disks = [small / "b0.img"]
    volume.init().start_backup(0, "--stop-wait", 2)
    volume.start_primary()
    volume.write(DATA)
    fill_up(small)
    volume.write(LATER, len(DATA))
    volume.backups[0].await_line("No space").signal(signal.SIGTERM)
    volume.backups[0].wait()

    volume.backup_disks = [volume.dir / "new.img"]
    volume.command("format", "--disk", volume.backup_disks[0])
    volume.start_backup(0)
    assert_primary_goes_on(volume, volume.connect())
    volume.lose_primary()
    volume.start_primary()
    assert volume.holds(DATA + LATER)


def test_stopping_a_backup_whose_disk_is_slow_does_not_depose_the_primary(volume):
    volume.init().start_backup(0, prefix=SLOWABLE)
    volume.start_primary()
    volume.write(DATA)
    client = volume.connect()
    slow_down(volume.backup_disks[0], 1200)
    volume.write(LATER)
    volume.backups[0].stop()
    volume.start_backup(0)
    assert_primary_goes_on(volume, client)


@pytest.mark.parametrize("backups", [1, 2])
def test_a_backup_that_stops_while_cut_off_does_not_depose_the_primary(volume, backups):
    volume.init(backups=backups)
    links = [start_behind_link(volume, which) for which in range(backups)]
    # Nor can the backups reach the primary at the control socket that the config implies.
    volume.start_primary(f"control=@{volume.dir}")
    volume.await_health()
    volume.write(DATA)
    client = volume.connect()
    for link in links:
        link.cut = True
        link.break_connections()
    for backup in volume.backups.values():
        backup.signal(signal.SIGTERM)
    assert [backup.wait() for backup in volume.backups.values()] == [0] * backups

    client.pwrite(LATER, len(DATA))
    for which, link in enumerate(links):
        link.cut = False
        link.break_connections()
        volume.start_backup(which, listen=link.target)
    assert_primary_goes_on(volume, client)
    volume.lose_primary()
    volume.start_primary()
    assert volume.holds(DATA + LATER)


def test_nodes_that_stop_while_the_matchmaker_is_away_seal_when_it_returns(volume):
    volume.init().start().write(DATA)
    volume.disconnect()
    with matchmaker_away(volume):
        volume.backups[0].signal(signal.SIGTERM)
        ask_to_stop(volume.primary)
        assert volume.primary.running
    assert (volume.primary.wait(), volume.backups[0].wait()) == (0, 0)
    assert volume.start().holds(DATA)


@pytest.mark.parametrize("limit", ["stop-wait", "second signal"])
@pytest.mark.parametrize("role", ["primary", "backup"])
def test_a_stop_that_cannot_reach_the_matchmaker_waits_and_then_fails(volume, role, limit):
    seconds = 1 if limit == "stop-wait" else 3600
    volume.init().start_backup(0, "--stop-wait", seconds)
    volume.start_primary(f"stop-wait={seconds}")
    volume.write(DATA)
    volume.disconnect()
    node, other = volume.primary, volume.backups[0]
    if role == "backup":
        node, other = other, node
    other.kill()
    with matchmaker_away(volume):
        ask_to_stop(node)
        if limit == "second signal":
            assert node.running
            node.signal(signal.SIGTERM)
        assert node.wait() == 1


@pytest.mark.parametrize("primary", ["running", "sealed"])
def test_a_backup_with_no_way_to_the_matchmaker_stops_cleanly_through_the_primary(volume, primary):
    volume.init(options=["--matchmaker", f"file:{volume.record}"])
    config = volume.dir / "backup.conf"
    config.write_text(volume.config.read_text().replace(volume.record.name, "absent/record"))
    volume.start_backup(0, config=config)
    volume.start_primary()
    volume.write(DATA)
    if primary == "sealed":
        volume.stop_primary()
    volume.backups[0].stop()
    volume.lose_primary()
    assert volume.start().holds(DATA)


def test_seal_just_after_a_crash_waits_until_the_primary_is_no_longer_heard(volume):
    link = start_behind_link(volume.init())
    volume.start_primary()
    volume.write(DATA)
    # A machine that loses power does not close its connections.
    link.sever()
    volume.lose_primary()
    assert "Sealed" in volume.command("seal").stdout
    volume.backups[0].kill()
    volume.start_backup(0, listen=link.target)
    volume.start_primary()
    assert volume.holds(DATA)


@pytest.mark.parametrize("faults", [0, 1])
def test_salvage_refuses_while_a_primary_answers(volume, faults):
    volume.init(backups=faults).start().write(DATA)
    volume.scrub()
    volume.save("copy", [volume.disk])
    for backup in volume.backups.values():
        backup.kill()
    refusal = volume.command("salvage", "--disk", f"{volume.disk}.copy", "--accept-possible-rollback",
                             status=1)
    assert "primary" in refusal.stderr
    volume.start_backups()
    volume.write(LATER)
    assert volume.await_health()["record"]["salvages"] == 0


@pytest.mark.parametrize("primary", ["dead", "cut off"])
def test_a_stopping_backup_levels_one_that_is_behind_and_takes_no_ballot(volume, primary):
    volume.init(backups=2)
    links = [start_behind_link(volume, which, "--scrub-rate", "0") for which in range(2)]
    volume.start_primary(f"control=@{volume.dir}")
    volume.await_health()
    client = volume.connect()
    links[1].sever()
    volume.write(LATER)
    links[0].sever()
    if primary == "dead":
        volume.lose_primary()
    else:
        volume.primary.pause()
    volume.await_status(lambda status: status["condition"] == "down", "the backups to hear nothing")
    volume.backups[0].stop()
    assert f"brought backup {volume.addresses[1]} up to" in volume.backups[0].log
    if primary == "dead":
        volume.start_primary()
        assert volume.holds(LATER)
        return
    for link in links:
        link.break_connections()
    volume.primary.resume()
    volume.start_backup(0, listen=links[0].target)
    assert_primary_goes_on(volume, client)


@pytest.mark.parametrize("first", ["seal", "signal"])
def test_seal_releases_a_backup_that_has_no_way_to_the_matchmaker(volume, first):
    volume.init()
    config = volume.dir / "backup.conf"
    config.write_text(volume.config.read_text().replace("vol.record", "absent/vol.record"))
    backup = volume.start_backup(0, config=config)
    volume.start_primary()
    volume.write(DATA)
    volume.lose_primary()
    if first == "signal":
        ask_to_stop(backup)
    volume.command("seal")
    if first == "seal":
        backup.signal(signal.SIGTERM)
    assert backup.wait() == 0
    assert volume.start().holds(DATA)


def test_a_backup_that_has_ceased_acknowledges_no_flush(volume):
    """An old primary does not know of departures, and so goes on sending."""
    volume.init().start_backup(0, "--stop-wait", 1)
    volume.start_primary(build=release_or_skip("3351919"))
    volume.write(DATA)
    client = volume.connect()
    with matchmaker_away(volume):
        volume.backups[0].signal(signal.SIGTERM)
        volume.backups[0].await_line("waiting to stop")
        client.pwrite(b"too late", 0)
        assert stays_pending(client, client.aio_flush())
