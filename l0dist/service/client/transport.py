"""The client's HTTP: finding the service, and outlasting its restarts."""

import json
import os
import ssl
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import httpx

from l0dist.errors import InputError
from l0dist.service.connection import ORIGIN_HEADER, SOURCES_HEADER, read_connection
from l0dist.service.http.network import is_loopback
from l0dist.service.refusals import UnavailableError, error_from

#: How long a call keeps trying while the service does not answer.
PATIENCE_SECONDS = 10.0


def sources_header(*sources: object) -> dict[str, str]:
    """Names those of an upload's sources that are files, so that `fetch` will not replace them."""
    names = [os.fspath(source) for source in sources if isinstance(source, str | os.PathLike)]
    paths = [name if "://" in name else str(Path(name).expanduser().absolute()) for name in names]
    # An answer in JSON could not carry a name that is not Unicode.
    return {SOURCES_HEADER: json.dumps([path for path in paths if path.isprintable()])}


def origin_header(files: dict[str, Any] | None) -> dict[str, str]:
    """Says how an upload was read, for the job to show."""
    named = files and all(str(value).isprintable() and value != "" for value in files.values())
    return {ORIGIN_HEADER: json.dumps(files)} if named else {}


class Transport:
    def __init__(self, target: str | Path | None, token: str | None, ca_file: Any) -> None:
        target = target or os.environ.get("L0DIST_URL")
        if not target:
            raise InputError(
                "name the service: give --workspace, or set L0DIST_URL and L0DIST_TOKEN"
            )
        self._token, self._ca_file = token, ca_file or os.environ.get("L0DIST_CA_FILE")
        self._found: dict[str, str] = {}
        self.workspace = None if "://" in str(target) else Path(target).expanduser().absolute()
        if self.workspace:
            self._open(read_connection(self.workspace))
        elif token := token or os.environ.get("L0DIST_TOKEN"):
            self._open({"url": str(target), "token": token})
        else:
            raise InputError(f"{target} needs its token: pass token=, or set L0DIST_TOKEN")

    def _open(self, found: dict[str, str]) -> None:
        if found == self._found:
            return
        self._found, self.url = found, found["url"].rstrip("/")
        token = (self._token or found["token"]).strip()
        if not (token.isascii() and token.isprintable() and token):
            raise InputError("the token must be one line of plain characters")
        try:
            parts = urlsplit(self.url)
            if parts.scheme not in ("http", "https") or not parts.hostname:
                raise ValueError("it must be like http://127.0.0.1:8765")
            self._http = httpx.Client(
                base_url=f"{self.url}/api/v1/",
                headers={"Authorization": f"Bearer {token}"},
                verify=self._trust(parts.scheme, found.get("certificate")),
                # No proxy is to see the token of a service on this machine.
                trust_env=not is_loopback(parts.hostname),
                timeout=httpx.Timeout(300, connect=10),
            )
        except (ValueError, OSError, httpx.InvalidURL) as error:
            raise InputError(f"cannot connect to {self.url}: {error}") from error

    def _trust(self, scheme: str, certificate: str | None) -> ssl.SSLContext:
        if scheme == "http":  # Loading the system's authorities takes longer than most calls.
            return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context = ssl.create_default_context(cafile=self._ca_file or certificate)
        if certificate and not self._ca_file:
            # The workspace names the very certificate, so the host's name has nothing to add.
            context.check_hostname = False
            context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        return context

    def close(self) -> None:
        self._http.close()

    def call(
        self,
        method: str,
        path: str,
        *,
        body: Callable[[], bytes | Iterable[bytes]] | None = None,
        save_to: Path | None = None,
        patience: float = PATIENCE_SECONDS,
        **options: Any,
    ) -> Any:
        """The answer's JSON. Every request to the service is safe to send twice."""
        deadline = None
        while True:
            try:
                return self._once(method, path, save_to, content=body and body(), **options)
            except (httpx.TransportError, UnavailableError) as error:
                deadline = deadline or time.monotonic() + patience
                if time.monotonic() > deadline or "CERTIFICATE_VERIFY_FAILED" in str(error):
                    cause = str(error) or type(error).__name__
                    message = f"the service at {self.url} is not available: {cause}"
                    raise UnavailableError(message) from error
            time.sleep(0.2)
            if self.workspace:
                try:
                    self._open(read_connection(self.workspace))
                except InputError:  # It is starting again.
                    continue

    def _once(self, method: str, path: str, save_to: Path | None, **options: Any) -> Any:
        with self._http.stream(method, path, **options) as response:
            if save_to and response.is_success:
                with save_to.open("wb") as file:
                    file.writelines(response.iter_bytes())
                return None
            content = response.read()
        try:
            answer = response.json() if content else None
        except ValueError:
            message = f"{self.url} answered {response.status_code}, but not as l0dist does"
            raise error_from(response.status_code, message) from None
        if not response.is_success:
            detail = answer.get("detail") if isinstance(answer, dict) else response.reason_phrase
            raise error_from(response.status_code, str(detail))
        return answer
