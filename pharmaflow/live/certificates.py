"""Making and reading the certificates by which an OPC UA client and its server know each other."""

import os
import re
import socket
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from pharmaflow.errors import InputError, quoted

VALID_DAYS = 5 * 365


def _self_signed(key: rsa.RSAPrivateKey, name: str) -> x509.Certificate:
    """Return an application instance certificate, as OPC 10000-6, section 6.2.2, describes it."""
    host, now, public = socket.gethostname(), datetime.now(UTC), key.public_key()
    subject = x509.Name(
        [
            x509.NameAttribute(NameOID.COMMON_NAME, f"pharmaflow {name}"),
            x509.NameAttribute(NameOID.ORGANIZATION_NAME, "pharmaflow"),
        ]
    )
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=True,
        key_encipherment=True,
        data_encipherment=True,
        key_cert_sign=True,
        key_agreement=False,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )
    names = [x509.UniformResourceIdentifier(f"urn:{host}:pharmaflow:{name}"), x509.DNSName(host)]
    builder = x509.CertificateBuilder().subject_name(subject).issuer_name(subject).public_key(public)
    # A day's grace, since the other computer's clock may be behind.
    builder = builder.not_valid_before(now - timedelta(days=1)).not_valid_after(now + timedelta(days=VALID_DAYS))
    for extension in (
        x509.SubjectAlternativeName(names),
        x509.BasicConstraints(ca=False, path_length=None),
        usage,
        x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]),
        x509.SubjectKeyIdentifier.from_public_key(public),
        x509.AuthorityKeyIdentifier.from_issuer_public_key(public),
    ):
        builder = builder.add_extension(extension, critical=False)
    return builder.serial_number(x509.random_serial_number()).sign(key, hashes.SHA256())


def make_certificate(folder: Path, name: str) -> tuple[Path, Path]:
    """Write NAME.der and its key NAME.pem, which only its owner can read. Neither may exist already."""
    if not re.fullmatch(r"[A-Za-z0-9_-]{1,40}", name):
        raise InputError(f"{quoted(name)} names a file too, so use only letters, digits, - and _", where="--name")
    paths = folder / f"{name}.der", folder / f"{name}.pem"
    for path in paths:
        if path.exists():
            raise InputError("exists already, and may be trusted somewhere; move it first", source=str(path))
    key = rsa.generate_private_key(public_exponent=65537, key_size=2048)
    secret = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with open(paths[1], "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            file.write(secret)
        paths[0].write_bytes(as_der(_self_signed(key, name)))
    except OSError as error:
        raise InputError(f"cannot be written: {error.strerror}", source=str(folder)) from None
    return paths


def as_der(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(serialization.Encoding.DER)


def _read(path: Path, advice: str) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {quoted(path)}: {error.strerror}; {advice}") from None


def read_certificate(path: Path, advice: str) -> x509.Certificate:
    """Read a certificate in DER or PEM, and refuse one that is not valid today. `advice` says how to get one."""
    content = _read(path, advice)
    try:
        load = x509.load_pem_x509_certificate if b"-----BEGIN" in content else x509.load_der_x509_certificate
        certificate = load(content)
    except ValueError:
        raise InputError(f"{quoted(path)} is not a certificate in DER or PEM; {advice}") from None
    since, until = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    if not since <= datetime.now(UTC) <= until:
        raise InputError(f"{quoted(path)} is valid only from {since:%Y-%m-%d} to {until:%Y-%m-%d}; {advice}")
    return certificate


def read_key(path: Path, certificate: x509.Certificate | None, advice: str) -> bytes:
    """Return a private key in DER, and refuse one that does not belong to the certificate."""
    content = _read(path, advice)
    try:
        load = serialization.load_pem_private_key if b"-----BEGIN" in content else serialization.load_der_private_key
        key = load(content, None)
    except (ValueError, TypeError):
        raise InputError(f"{quoted(path)} is not a private key without a pass phrase; {advice}") from None
    if certificate and key.public_key() != certificate.public_key():
        raise InputError(f"{quoted(path)} is not the key of {describe(certificate)}")
    return key.private_bytes(
        serialization.Encoding.DER, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def describe(certificate: x509.Certificate) -> str:
    """Return a certificate's subject, and the SHA-1 thumbprint by which OPC UA servers list it."""
    return f"{quoted(certificate.subject.rfc4514_string())} (thumbprint {certificate.fingerprint(hashes.SHA1()).hex()})"


def application_uri(certificate: x509.Certificate) -> str:
    """Return the URI that an application with this certificate must go by."""
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        return names.get_values_for_type(x509.UniformResourceIdentifier)[0]
    except (x509.ExtensionNotFound, IndexError):
        raise InputError(f"{describe(certificate)} names no application URI, which OPC UA needs") from None
