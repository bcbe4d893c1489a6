"""Throw-away certificates."""

import datetime
import ipaddress

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

VALID, EXPIRED = (-1, 30), (-30, -1)


class Identity:
    """Writes PATH.pem and PATH.key. Without an issuer it is its own, and can issue others."""

    def __init__(self, path, issuer=None, host=None, days=VALID, renewing=None):
        self.private = renewing.private if renewing else ec.generate_private_key(ec.SECP256R1())
        self.name = renewing.name if renewing else x509.Name(
            [x509.NameAttribute(x509.NameOID.ORGANIZATION_NAME, path.name)])
        start, end = (datetime.datetime.utcnow() + datetime.timedelta(days=count) for count in days)
        builder = x509.CertificateBuilder(
            (issuer or self).name, self.name, self.private.public_key(), x509.random_serial_number(),
            start, end).add_extension(x509.BasicConstraints(issuer is None, None), True)
        if host:
            builder = builder.add_extension(
                x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(host))]), False)
        certificate = builder.sign((issuer or self).private, hashes.SHA256())
        self.id = certificate.fingerprint(hashes.SHA256()).hex()
        self.cert, self.key = path.with_suffix(".pem"), path.with_suffix(".key")
        self.cert.write_bytes(certificate.public_bytes(serialization.Encoding.PEM))
        self.key.write_bytes(self.private.private_bytes(
            serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()))
