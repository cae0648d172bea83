"""Small files and folders at a location: a local path, or an s3:// URL."""

import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

from l0dist.errors import InputError, RunError, import_extra

Location = str | os.PathLike[str]

# With none of these, the S3 client would spend minutes asking a cloud metadata address for keys.
_CREDENTIALS = (
    "AWS_ACCESS_KEY_ID",
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
    "AWS_METADATA_ENDPOINT",
    "AWS_SKIP_SIGNATURE",
)


def is_remote(location: Location) -> bool:
    return str(location).startswith("s3://")


def absolute(location: Location) -> str:
    """The form of a location that means the same to every process."""
    text = os.fspath(location)
    if is_remote(text):
        return text.rstrip("/")
    if "://" in text:
        raise InputError(f"{text}: a store is a local path or an s3:// URL")
    return str(Path(text).expanduser().absolute())


def join(location: Location, *names: object) -> str:
    return "/".join([absolute(location), *map(str, names)])


def bucket(location: Location) -> Any:
    """The obstore client for the keys under an s3:// URL, set up by the AWS_ variables."""
    if not any(map(os.environ.get, _CREDENTIALS)):
        raise InputError(f"{location}: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY to use S3")
    variables = tuple(item for item in os.environ.items() if item[0].startswith("AWS_"))
    return _connect(absolute(location), variables)


@lru_cache(32)
def _connect(url: str, variables: tuple[tuple[str, str], ...]) -> Any:
    stores = import_extra("obstore.store", "s3", "a store on S3")
    plain = any(name.startswith("AWS_ENDPOINT") and "http://" in text for name, text in variables)
    with remote_errors(url):
        return stores.S3Store.from_url(
            url, client_options={"allow_http": plain}, retry_config={"max_retries": 5}
        )


@contextmanager
def remote_errors(location: Location) -> Iterator[None]:
    """Turn the S3 client's errors, which run to many lines, into ours."""
    try:
        yield
    except Exception as error:
        if not any("obstore" in kind.__module__ for kind in type(error).__mro__):
            raise
        raise RunError(f"{location}: {str(error).splitlines()[0]}") from error


def _bucket_and_key(location: Location) -> tuple[Any, str]:
    name, _, key = absolute(location).removeprefix("s3://").partition("/")
    return bucket(f"s3://{name}"), key


def read_json(location: Location) -> Any:
    """The file's content, or None if there is no such file."""
    try:
        if is_remote(location):
            store, key = _bucket_and_key(location)
            with remote_errors(location):
                return json.loads(bytes(store.get(key).bytes()))
        return json.loads(Path(absolute(location)).read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (json.JSONDecodeError, UnicodeDecodeError) as error:
        raise DamagedStoreError(f"{location} is damaged: it is not valid JSON") from error


def write_json(location: Location, content: Any) -> None:
    """Write a file whole or not at all, even while others write the same one."""
    encoded = json.dumps(content, default=lambda number: number.tolist()).encode()
    if is_remote(location):
        store, key = _bucket_and_key(location)
        with remote_errors(location):
            store.put(key, encoded)
        return
    path = Path(absolute(location))
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex}.partial")
    try:
        partial.write_bytes(encoded)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def children(location: Location) -> list[str]:
    """The names directly under a location, less half-written files; none if it does not exist."""
    if is_remote(location):
        store, key = _bucket_and_key(location)
        with remote_errors(location):
            found = store.list_with_delimiter(key)
        paths = [*found["common_prefixes"], *(item["path"] for item in found["objects"])]
        return sorted(path.rpartition("/")[2] for path in paths)
    try:
        names = [path.name for path in Path(absolute(location)).iterdir()]
    except (FileNotFoundError, NotADirectoryError):
        return []
    return sorted(name for name in names if not name.endswith(".partial"))


def exists(location: Location) -> bool:
    if is_remote(location):
        return bool(children(location))
    return os.path.lexists(absolute(location))


def remove(location: Location) -> None:
    """Remove a file, or a folder with all that is in it, if it is there."""
    if is_remote(location):
        store, key = _bucket_and_key(location)
        with remote_errors(location):
            store.delete([key, *(item["path"] for item in store.list(key).collect())])
        return
    path = Path(absolute(location))
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


class DamagedStoreError(InputError):
    """Part of a store is missing, or is not what was written."""
