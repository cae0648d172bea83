"""The S3 client: when one may be made, and which keys a URL means."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

from l0dist.errors import InputError, RunError, import_extra

# The client's sources of credentials. It passes over one that lacks any of its variables.
_CREDENTIALS = (
    ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"),
    ("AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ROLE_ARN"),
    ("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",),
    ("AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"),
    ("AWS_METADATA_ENDPOINT",),
)
_TRUE = ("1", "true", "on", "yes", "y")


def split_url(url: str) -> tuple[str, str]:
    """The bucket and the key. As in the AWS command line, no character of a key is special."""
    name, _, key = url.removeprefix("s3://").partition("/")
    return name, key.strip("/")


def bucket(url: str) -> Any:
    """The obstore client for the keys under an s3:// URL, set up by the AWS_ variables."""
    variables = {name: text for name, text in os.environ.items() if name.startswith("AWS_")}
    _check_credentials(url, variables)
    return _connect(url, tuple(variables.items()))


def _check_credentials(url: str, variables: Mapping[str, str]) -> None:
    """With no whole source, the client would spend minutes asking a cloud's metadata address."""
    if variables.get("AWS_SKIP_SIGNATURE", "").lower() in _TRUE:
        return
    if any(all(map(variables.get, names)) for names in _CREDENTIALS):
        return
    for names in _CREDENTIALS:
        if given := [name for name in names if variables.get(name)]:
            (missing,) = set(names) - set(given)
            raise InputError(f"{url}: {given[0]} is set, but S3 also needs {missing}")
    raise InputError(f"{url}: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY to use S3")


@lru_cache(32)
def _connect(url: str, variables: tuple[tuple[str, str], ...]) -> Any:
    stores = import_extra("obstore.store", "s3", "a store on S3")
    plain = any(name.startswith("AWS_ENDPOINT") and "http://" in text for name, text in variables)
    name, key = split_url(url)
    with remote_errors(url):
        return stores.S3Store(
            name,
            prefix=key or None,
            client_options={"allow_http": plain},
            retry_config={"max_retries": 5},
        )


@contextmanager
def remote_errors(location: object) -> Iterator[None]:
    """Turn the S3 client's errors, which run to many lines, into ours."""
    try:
        yield
    except Exception as error:
        if not any("obstore" in kind.__module__ for kind in type(error).__mro__):
            raise
        raise RunError(f"{location}: {str(error).splitlines()[0]}") from error


def has_url_syntax(location: str) -> bool:
    """Whether this is on S3, with a key that a parser of URLs would cut short or decode."""
    return location.startswith("s3://") and bool(re.search(r"[#?]|%[0-9a-fA-F]{2}", location))
