"""Where the service listens and what it connects to. Anything in the clear stays on loopback."""

import errno
import ipaddress
import logging
import socket
import ssl
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from l0dist.errors import InputError

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Network:
    host: str = "127.0.0.1"
    #: None for the port of the last run, or any that is free.
    port: int | None = None
    https_cert: Path | None = None
    https_key: Path | None = None
    scheduler: str | None = None
    tls_ca_file: Path | None = None
    tls_cert: Path | None = None
    tls_key: Path | None = None
    insecure: bool = False

    def check(self) -> None:
        if self.https_cert:
            try:
                context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
                context.load_cert_chain(self.https_cert, self.https_key, password="")
            except OSError as error:
                raise InputError(f"--https-cert and --https-key cannot be used: {error}") from error
        elif self.https_key:
            raise InputError("--https-key needs --https-cert")
        elif not (is_loopback(self.host) or self.insecure):
            raise InputError(
                f"listening on {self.host} would send the token and scans in the clear: give "
                "--https-cert and --https-key for TLS, or --insecure to do so anyway"
            )
        if self.scheduler is None and (self.tls_ca_file or self.tls_cert or self.tls_key):
            raise InputError("the --tls options are for --scheduler; for the API see --https-cert")

    def dask_security(self) -> Any:
        """How to reach the user's scheduler: by the --tls options, or else Dask's configuration."""
        address = self.scheduler or ""
        if security := tls_security(address, self.tls_ca_file, self.tls_cert, self.tls_key):
            return security
        try:
            host = urlsplit(address if "://" in address else f"tcp://{address}").hostname or ""
        except ValueError as error:
            raise InputError(f"{address} is not a scheduler's address") from error
        if not (is_loopback(host) or self.insecure):
            raise InputError(
                f"{address} would carry Dask's traffic in the clear: use a tls:// scheduler, or "
                "--insecure to do so anyway"
            )
        log.warning("%s has no TLS: whoever can reach it can run code on its workers", address)
        return None

    def listen(self, last_port: int) -> socket.socket:
        family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
        port = last_port if self.port is None else self.port
        try:
            try:
                listener = socket.create_server((self.host, port), family=family)
            except OSError as error:
                if self.port is not None or error.errno != errno.EADDRINUSE:
                    raise
                listener = socket.create_server((self.host, 0), family=family)
        except OSError as error:
            raise InputError(f"cannot listen on {self.host}:{port}: {error.strerror}") from error
        # Connections inherit this. Without it, each answer waits 40 ms for an acknowledgement.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return listener

    def url(self, port: int) -> str:
        host = {"0.0.0.0": "127.0.0.1", "": "127.0.0.1", "::": "::1"}.get(self.host, self.host)
        scheme = "https" if self.https_cert else "http"
        return f"{scheme}://{f'[{host}]' if ':' in host else host}:{port}"


def tls_security(address: str, ca_file: Path | None, cert: Path | None, key: Path | None) -> Any:
    """Dask's Security from these files, or else its configuration; None if no TLS is asked for."""
    from distributed import Security

    given = {"tls_ca_file": ca_file, "tls_client_cert": cert, "tls_client_key": key}
    files = {name: str(path) for name, path in given.items() if path}
    if not (address.startswith("tls://") or files):
        return None
    security: Any = Security(require_encryption=True, **files)
    if not (security.tls_ca_file and security.tls_client_cert):
        raise InputError("a TLS scheduler needs --tls-ca-file, --tls-cert and --tls-key")
    return security


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
