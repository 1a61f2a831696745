"""A client that proves who it is, and that speaks only to the one server that the case trusts."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from asyncua import Client, ua
from asyncua.crypto import security_policies, uacrypto
from cryptography import x509

from pharmaflow.case.tables.live import LiveTable
from pharmaflow.errors import InputError, Problem, collect_problems
from pharmaflow.live.certificates import application_uri, as_der, describe, read_certificate, read_key

POLICIES = (
    security_policies.SecurityPolicyAes256Sha256RsaPss,
    security_policies.SecurityPolicyBasic256Sha256,
    security_policies.SecurityPolicyAes128Sha256RsaOaep,
)
"""Those that OPC UA has not deprecated, in order of preference."""
MODES = {
    "encrypt": ua.MessageSecurityMode.SignAndEncrypt,
    "sign": ua.MessageSecurityMode.Sign,
    "none": ua.MessageSecurityMode.None_,
}
MAKE_ONE = "`pharmaflow certificate` makes a certificate and its key"
COPY_IT = 'copy the server\'s certificate there or, for a link that anyone can read and forge, say security = "none"'


@dataclass(frozen=True)
class Credentials:
    """What a secure connection needs."""

    certificate: x509.Certificate
    server_certificate: x509.Certificate
    key: bytes = field(repr=False)
    password: str | None = field(repr=False)


def read_password(table: LiveTable) -> str | None:
    if table.user is None:
        return None
    if not (password := os.environ.get(table.password_variable)):
        is_default = "password_variable" not in table.model_fields_set
        variable = table.password_variable if is_default else "that password_variable names"
        raise InputError(f"needs a password; set the environment variable {variable}", where="live.user")
    return password


def read_credentials(table: LiveTable, folder: Path) -> Credentials | None:
    """Read the files and the password that `[live]` names. An open connection has none."""
    if table.security == "none":
        return None
    problems: list[Problem] = []
    certificate = None
    with collect_problems(problems, "live.server_certificate"):
        trusted = read_certificate(folder / table.server_certificate, COPY_IT)
    with collect_problems(problems, "live.certificate"):
        certificate = read_certificate(folder / table.certificate, MAKE_ONE)
        application_uri(certificate)
    with collect_problems(problems, "live.private_key"):
        key = read_key(folder / table.private_key, certificate, MAKE_ONE)
    with collect_problems(problems):
        password = read_password(table)
    if problems or certificate is None:
        raise InputError(problems)
    return Credentials(certificate, trusted, key, password)


async def secure(client: Client, table: LiveTable, credentials: Credentials | None) -> None:
    """Choose the strongest of the server's endpoints that has the case's security, and never a weaker mode."""
    endpoints = await client.connect_and_get_server_endpoints()
    offered = {one.SecurityPolicyUri: one for one in endpoints if one.SecurityMode == MODES[table.security]}
    policy = next((policy for policy in POLICIES if policy.URI in offered), None)
    if not (policy if credentials else offered):
        words = {mode: word for word, mode in MODES.items()}
        listed = {f"{words.get(one.SecurityMode)} ({str(one.SecurityPolicyUri).split('#')[-1]})" for one in endpoints}
        cause = f'the server does not offer "{table.security}" with a current policy, but {", ".join(sorted(listed))}'
        raise InputError(cause, where="live.security")
    if not (credentials and policy):
        return
    # This check only gives the refusal its words: the channel is encrypted to the trusted certificate in any case.
    shown, trusted = offered[policy.URI].ServerCertificate or b"", as_der(credentials.server_certificate)
    if not shown.startswith(trusted):
        theirs = describe(uacrypto.x509_from_der(shown)) if shown else "none"
        raise InputError(
            f"the server's certificate is not trusted: it shows {theirs}, and {table.server_certificate} "
            f"is {describe(credentials.server_certificate)}",
            where="live.server_certificate",
        )
    client.application_uri = application_uri(credentials.certificate)
    await client.set_security(
        policy, as_der(credentials.certificate), credentials.key, None, trusted, MODES[table.security]
    )
    if table.user is not None and credentials.password:
        client.set_user(table.user)
        client.set_password(credentials.password)


def explain_refusal(error: ua.UaStatusCodeError, table: LiveTable, credentials: Credentials | None) -> None:
    """Raise the InputError that says why the server turned this client away, if that is what it did."""
    status = ua.StatusCode(error.code).name
    if status.startswith(("BadUser", "BadIdentity")):
        who = "an anonymous session" if table.user is None else "this user name and password"
        raise InputError(f"the server refuses {who} ({status})", where="live.user") from None
    if credentials and status.startswith(("BadCertificate", "BadSecurity")):
        cause = f"the server refuses {describe(credentials.certificate)} ({status}); have its administrator trust it"
        raise InputError(cause, where="live.certificate") from None
