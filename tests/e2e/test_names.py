"""Names with several addresses, from a hosts file that only the test's own processes see."""

import socket
import threading

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from harness import fresh_host
from machine import Network, run_or_skip
from services import Etcd
from test_provisioning import WAITING, Deployment

NAME = "node.test"
FAULTS = ["is silent", "stalls", "speaks another protocol", "hangs up"]


def resolving(volume, *hosts):
    """A prefix under which a command finds the hosts, in this order, for NAME."""
    (volume.dir / "hosts").write_text("".join(f"{host} {NAME}\n" for host in hosts))
    (volume.dir / "nsswitch.conf").write_text("hosts: files\npasswd: files\ngroup: files\n")
    (volume.dir / "host.conf").write_text("multi on\n")
    script = 'for f in hosts nsswitch.conf host.conf; do mount --bind "$0/$f" "/etc/$f"; done; exec "$@"'
    prefix = ["unshare", "--mount", "--propagation", "private", "sh", "-ec", script, volume.dir]
    run_or_skip(*prefix, "true")
    return prefix


def obstruct(volume, port, fault):
    """Returns a faulty host. It is nearer to 127.0.0.1 than fresh_host(), so the resolver puts it first."""
    host = "127.0." + fresh_host().split(".", 2)[2]
    server = volume.cleanup.enter_context(socket.create_server((host, port), backlog=0 if fault == "is silent"
                                                               else 64))
    if fault == "is silent":
        volume.cleanup.enter_context(socket.create_connection((host, port)))
    elif fault != "stalls":
        threading.Thread(target=misbehave, args=(server, fault), daemon=True).start()
        volume.cleanup.callback(server.shutdown, socket.SHUT_RDWR)
    return host


def misbehave(server, fault):
    while True:
        try:
            with server.accept()[0] as connection:
                if fault == "speaks another protocol":
                    connection.recv(4096)
                    connection.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")
        except ConnectionError:
            continue
        except OSError:
            return


@pytest.mark.parametrize("fault", FAULTS)
def test_a_backup_is_found_at_its_last_address(volume, fault):
    host = fresh_host()
    prefix = resolving(volume, *(obstruct(volume, 7001, fault) for _ in range(5)), host)
    volume.init(addresses=[f"{NAME}:7001"]).start_backup(listen=f"{host}:7001")
    volume.start_primary("wait=10", prefix=prefix)
    volume.write(b"data")


@pytest.mark.parametrize("fault", FAULTS)
def test_a_keyless_node_is_found_at_its_second_address(make_volume, fault):
    deployment = Deployment(make_volume)
    owner, (host, port) = deployment.owner, deployment.backup_address.split(":")
    owner.command_prefix = resolving(owner, obstruct(owner, int(port), fault), host)
    formatting = deployment.launch("format", deployment.nodes.backup_disks[0], deployment.backup_address)
    formatting.await_line(WAITING)
    deployment.provision(address=f"{NAME}:{port}")
    assert formatting.wait() == 0


def named_etcd(volume):
    etcd = Etcd(volume, 1)
    etcd.members[0].kill()
    old = x509.load_pem_x509_certificate(etcd.server.cert.read_bytes())
    names = [*old.extensions.get_extension_for_class(x509.SubjectAlternativeName).value, x509.DNSName(NAME)]
    new = x509.CertificateBuilder(old.issuer, old.subject, old.public_key(), old.serial_number,
                                  old.not_valid_before, old.not_valid_after)
    new = new.add_extension(x509.SubjectAlternativeName(names), False).sign(etcd.ca.private, hashes.SHA256())
    etcd.server.cert.write_bytes(new.public_bytes(serialization.Encoding.PEM))
    etcd.start(0)
    etcd.leader()
    etcd.urls = [f"etcd+https://{NAME}:2379"]
    return etcd


@pytest.mark.parametrize("fault", FAULTS)
def test_the_matchmaker_is_found_at_its_second_address(volume, fault):
    etcd = named_etcd(volume)
    volume.command_prefix = resolving(volume, obstruct(volume, 2379, fault), etcd.host)
    assert volume.init(backups=0, options=etcd.options()).status()["record"]["sealed"]


def test_a_backup_binds_every_address_that_it_can_and_says_which(volume):
    hosts = [fresh_host(), fresh_host()]
    taken = obstruct(volume, 7001, "stalls")
    volume.init(addresses=[f"{host}:7001" for host in hosts])
    log = volume.start_backup(listen=f"{NAME}:7001", prefix=resolving(volume, taken, *hosts)).log
    bound = next(line for line in log.splitlines() if f"{NAME}:7001: bound" in line)
    assert all(address in bound for address in volume.addresses) and f"{taken}:" not in bound
    assert f"cannot listen on {taken}:7001" in log and "only loopback" in log
    assert all(backup["reachable"] for backup in volume.status()["backups"])


def test_a_backup_that_can_bind_no_address_says_why(volume):
    volume.init().command_prefix = resolving(volume, *(obstruct(volume, 7001, "stalls") for _ in range(2)))
    said = volume.command("backup", "--disk", volume.backup_disks[0], "--listen", f"{NAME}:7001",
                          status=1).stderr
    assert NAME in said and said.count("already in use") == 2


def test_a_name_that_others_can_reach_gets_no_warning(volume):
    network = Network(volume.cleanup, 1)
    prefix = [*network.on(0), *resolving(volume, "127.0.1.1", network.address(0))]
    log = volume.init().start_backup(listen=f"{NAME}:7001", prefix=prefix).log
    assert f"{network.address(0)}:7001" in log and "loopback" not in log
