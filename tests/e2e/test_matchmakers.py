"""Volumes whose record is in etcd or CCF."""

import base64
import json
import secrets
import socket

import pytest

from harness import (COMMAND, MIB, ROOT, finish, fresh_host, noise, run, snapshot, stays_pending,
                     wait_until)
from pki import EXPIRED, Identity
from services import CcfDouble, Etcd, RealCcf

DATA = noise(MIB, "data")


def roll_back_primary(volume):
    volume.save("old", [volume.disk])
    volume.start().write(DATA)
    volume.primary.kill()
    volume.restore("old", [volume.disk])


def refuses(volume, cause, *parameters):
    said = volume.refusal(*parameters)
    assert cause in said and "has no record" not in said


@pytest.mark.parametrize("kind", [Etcd, CcfDouble, RealCcf])
def test_the_back_end_conforms(volume, kind):
    assert "[  PASSED  ] 5 test(s)" in kind(volume).conforms()


@pytest.mark.parametrize("durability", ["disk", "anchored"])
@pytest.mark.parametrize("kind", [Etcd, CcfDouble, RealCcf])
def test_a_rollback_is_undone_and_a_total_one_refused(volume, kind, durability):
    volume.init(options=[*kind(volume).options(), "--durability", durability]).save("old")
    roll_back_primary(volume)
    volume.start_primary()
    assert volume.holds(DATA)
    volume.stop()
    volume.restore("old")
    volume.start_backups()
    refuses(volume, "no disk holds the sealed state")


def test_recovery_goes_on_while_etcds_leader_is_killed(volume):
    etcd = Etcd(volume)
    roll_back_primary(volume.init(options=etcd.options()))
    etcd.members[etcd.leader()].kill()
    volume.start_primary()
    assert volume.holds(DATA)
    volume.stop()
    assert volume.status()["record"]["sealed"]


def test_with_the_matchmaker_down_serving_goes_on_and_all_else_says_so(volume):
    etcd = Etcd(volume, 1)
    volume.init(options=etcd.options()).start("stop-wait=1")
    etcd.members[0].kill()
    volume.write(DATA)
    assert "cannot connect" in volume.status()["summary"]
    volume.disconnect()
    volume.primary.stop(status=1)
    assert "NOT SEALED" in volume.primary.log

    volume.launch_primary("wait=forever").await_line(f"waiting: matchmaker: https://{etcd.host}")
    etcd.start(0)
    volume.primary.await_line("rollbaccine: serving")
    assert volume.holds(DATA)


def test_a_record_copied_to_another_cluster_under_the_same_authority_is_refused(volume):
    first = Etcd(volume, 1)
    second = Etcd(volume, 1, like=first)
    volume.init(options=first.options()).start_backups()
    key = base64.b64encode(f"rollbaccine/{volume.status()['volume']}".encode()).decode()
    value = first.post("/v3/kv/range", {"key": key})[1]["kvs"][0]["value"]
    assert "has no record" in volume.refusal(f"matchmaker={second.urls[0]}")
    second.post("/v3/kv/put", {"key": key, "value": value})
    refuses(volume, "another volume or matchmaker", f"matchmaker={second.urls[0]}")


@pytest.mark.parametrize("kind", [Etcd, CcfDouble])
def test_bad_credentials_give_a_clear_error_and_never_a_volume(volume, make_volume, kind):
    service = kind(volume)
    volume.init(options=service.options()).start_backups()
    stranger = Identity(volume.dir / "stranger")
    expired = Identity(volume.dir / "old", service.ca, days=EXPIRED)
    both = volume.dir / "both.pem"
    both.write_bytes(service.ca.cert.read_bytes() + stranger.cert.read_bytes())
    refuses(volume, "is not signed by", f"matchmaker-ca={stranger.cert}")
    refuses(volume, "several certificates", f"matchmaker-ca={both}")
    refuses(volume, "not a PEM certificate", f"matchmaker-ca={volume.config}")
    refuses(volume, "not the unencrypted PEM key", f"matchmaker-key={stranger.key}")
    refuses(volume, "has expired", f"matchmaker-cert={expired.cert}", f"matchmaker-key={expired.key}")

    fresh = make_volume()
    for options in (service.options(ca=stranger), service.options(user=expired)):
        fresh.command("init", "--disk", fresh.disk, "--size", "1M", *options, status=1)
    said = fresh.command("init", "--disk", fresh.disk, "--size", "1M", *service.options()[:2], status=2)
    assert "matchmaker-ca" in said.stderr and snapshot(fresh.dir) == {}


@pytest.fixture
def ccf(volume):
    double = CcfDouble(volume)
    volume.init(options=double.options())
    return double


def test_a_start_takes_three_calls_and_a_stop_one(volume, ccf):
    ccf.script(calls=[])
    volume.start().write(DATA)
    assert ccf.script()["calls"] == ["read", "cas", "cas"]
    volume.stop_primary()
    assert ccf.script()["calls"] == ["read", "cas", "cas", "cas"]


@pytest.mark.parametrize("fault", [
    "undone", "notOpen", "noPrimary", "cannotForward", "conflicts", "sessionLost", "forwardLost",
    "forwardExecuted", "hangUpExecuted", "redirect", "redirectToDead"])
def test_each_call_of_a_recovery_survives_a_recorded_failure(volume, ccf, fault):
    roll_back_primary(volume)
    ccf.script(faults=[fault, fault, "ok"] * 3)
    volume.start_primary()
    assert ccf.script()["faults"] == [] and volume.holds(DATA)
    record = volume.await_health()["record"]
    assert record["ballot"] == record["active_ballot"] == 2


def test_a_swap_that_timed_out_but_executed_is_not_made_twice(volume, ccf):
    ccf.script(faults=["ok", "silenceExecuted"])
    assert volume.start().await_health()["record"]["ballot"] == 1


def test_an_answer_counts_only_once_it_is_committed(volume, ccf):
    ccf.script(committing=False, calls=[])
    volume.start_backups()
    volume.launch_primary()
    wait_until(lambda: ccf.script()["calls"], "a call")
    ccf.script(statuses=["Unknown", "Pending", "sessionLost", "notOpen", "Unknown"] * 2)
    wait_until(lambda: not ccf.script()["statuses"], "the polls")
    assert set(ccf.script()["calls"]) == {"read"} and "serving" not in volume.primary.log
    ccf.script(committing=True)
    volume.primary.await_line("rollbaccine: serving")


def test_anchored_flushes_wait_for_the_commit_and_share_it(volume):
    ccf = CcfDouble(volume)
    client = volume.init(options=[*ccf.options(), "--durability", "anchored"]).start().connect()
    ccf.script(committing=False, calls=[])
    flushes = [client.aio_flush() for _ in range(16)]
    assert stays_pending(client, flushes[0], 2)
    ccf.script(committing=True)
    for flush in flushes:
        finish(client, flush)
    assert len(ccf.script()["calls"]) < 8


def test_the_next_url_is_tried_when_one_is_dead(volume, ccf):
    volume.start(f"matchmaker=ccf+https://{ccf.host}:1", f"matchmaker={ccf.urls[0]}").write(DATA)


def test_a_redirect_out_of_the_pinned_service_is_sent_nothing(volume, ccf):
    other = CcfDouble(volume)
    other.script(users=[ccf.user.id])
    with socket.create_server((fresh_host(), 8000)) as plain:
        for elsewhere in (other.urls[0].removeprefix("ccf+"), "http://%s:%d" % plain.getsockname()):
            ccf.script(faults=["redirectElsewhere"], elsewhere=elsewhere)
            assert volume.status()["record"]["sealed"] and ccf.script()["faults"] == []
        plain.setblocking(False)
        with pytest.raises(BlockingIOError):
            plain.accept()
    assert other.script()["calls"] == []


@pytest.mark.parametrize("fault, cause", [
    ("oversized", "over the limit"), ("notJson", "malformed"), ("emptyObject", "malformed"),
    ("notBase64", "malformed"), ("noTransaction", "no transaction id"), ("noApp", "ccf-proposal")])
def test_a_bad_reply_is_a_clear_error_and_never_a_new_volume(volume, ccf, fault, cause):
    volume.start().write(DATA)
    volume.stop_primary()
    ccf.script(always=fault, calls=[])
    refuses(volume, cause)
    assert cause in volume.command("salvage", "--disk", volume.disk, "--accept-possible-rollback",
                                   status=1).stderr
    assert set(ccf.script(always=None)["calls"]) == {"read"}


def test_a_renewed_service_certificate_keeps_working_whichever_is_on_file(volume, ccf):
    for name, days in (("renewed", (0, 90)), ("lapsed", EXPIRED)):
        pinned = Identity(volume.dir / name, days=days, renewing=ccf.ca)
        volume.start(f"matchmaker-ca={pinned.cert}").stop()


def test_after_disaster_recovery_it_refuses_and_points_to_salvage(volume, ccf):
    volume.start().write(DATA)
    volume.stop()
    path = f"/app/registers/{volume.status()['volume']}"
    kept = ccf.post(f"{path}/read", {})[1]
    ccf.process.kill()
    recovered = CcfDouble(volume, like=ccf)
    for version in range(kept["version"]):
        recovered.post(f"{path}/cas", {"expected_version": version, "value": kept["value"]})

    volume.start_backups()
    refuses(volume, "disaster recovery")
    ccf.ca.cert.write_bytes(recovered.ca.cert.read_bytes())
    refuses(volume, "rollbaccine salvage")
    volume.command("salvage", "--disk", volume.disk, "--accept-possible-rollback")
    volume.start_primary()
    assert volume.holds(DATA)


def test_only_the_maker_and_those_it_names_may_write(volume, ccf):
    other = Identity(volume.dir / "other")
    credentials = f"matchmaker-cert={other.cert}", f"matchmaker-key={other.key}"
    writers = f"/app/registers/{volume.status()['volume']}/writers"
    volume.start_backups()
    refuses(volume, "not a registered user", *credentials)
    ccf.script(users=[ccf.user.id, other.id])
    refuses(volume, "may not write", *credentials)
    assert ccf.post(writers, {"writers": [other.id]}, user=other)[1]["verdict"] == "forbidden"
    assert ccf.post(writers, {"writers": [other.id]})[1]["verdict"] == "named"
    volume.start_primary(*credentials).stop()
    assert ccf.post(writers, {"writers": []}, user=other)[1]["verdict"] == "forbidden"

    assert ccf.post(writers, {"writers": [], "owner": other.id})[1]["verdict"] == "named"
    refuses(volume, "may not write")


@pytest.mark.parametrize("kind", [CcfDouble, RealCcf])
def test_the_app_stores_nothing_that_is_malformed_or_too_large(volume, kind):
    service, path = kind(volume), f"/app/registers/{secrets.token_hex(16)}"
    for body in ["{", "null", "7", {"value": "AAAA"}, {"expected_version": "0", "value": "AAAA"},
                 {"expected_version": 0.5, "value": "AAAA"}, {"expected_version": 0, "value": 5},
                 {"expected_version": 0, "value": "!!!!"}, {"expected_version": 0, "value": "A" * 5468},
                 {"expected_version": 0, "value": "AAAA", "padding": "x" * 9000}]:
        assert service.post(f"{path}/cas", body) == (
            200, {"verdict": "malformed", "version": 0, "value": None})
    assert service.post("/app/registers/name/read", "")[1]["verdict"] == "malformed"
    assert service.post(f"{path}/writers", {"writers": ["me"]})[1]["verdict"] == "malformed"
    assert service.post(f"{path}/read", "")[1] == {"verdict": "read", "version": 0, "value": None}


def test_the_proposal_carries_the_shipped_app():
    action, = json.loads(run(COMMAND, "ccf-proposal").stdout)["actions"]
    app = ROOT / "tools/ccf-app"
    assert action == {"name": "set_js_app", "args": {"bundle": {
        "metadata": json.loads((app / "app.json").read_text()),
        "modules": [{"name": "app.js", "module": (app / "src/app.js").read_text()}]}}}


def test_status_warns_thirty_days_before_a_certificate_expires(volume):
    etcd = Etcd(volume, 1)
    volume.init(options=etcd.options()).start()
    for days, expected in ((30.5, []), (9.5, ["expires within 10 days"]), (-1, ["has expired"])):
        Identity(etcd.dir / "user", etcd.ca, days=(-5, days), renewing=etcd.user)
        status = volume.status()
        said = [line.split(".pem ")[1].split(";")[0] for line in status["warnings"] if "user.pem" in line]
        assert said == expected and status["healthy"] == (days > 0)
    assert "user.pem has expired" in volume.command("status", status=1).stdout
