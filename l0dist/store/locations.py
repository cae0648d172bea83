"""Small files and folders at a location: a local path, or an s3:// URL."""

import json
import os
import shutil
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from l0dist.errors import InputError
from l0dist.formats.atomic import naming_full_disk
from l0dist.store.s3 import bucket, remote_errors, split_url

Location = str | os.PathLike[str]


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


def _bucket_and_key(location: Location) -> tuple[Any, str]:
    name, key = split_url(absolute(location))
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
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with naming_full_disk(path.parent):
            path.parent.mkdir(parents=True, exist_ok=True)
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


def copy_remote(source: Location, target: Location) -> None:
    """Copy a store within its bucket, with its commit marker last."""
    (store, old), (_, new) = _bucket_and_key(source), _bucket_and_key(target)
    with remote_errors(target), ThreadPoolExecutor(16) as pool:
        names = {item["path"].removeprefix(old) for item in store.list(old).collect()}
        for group in (names - {"/zarr.json"}, names & {"/zarr.json"}):
            list(pool.map(lambda name: store.copy(old + name, new + name), group))


class DamagedStoreError(InputError):
    """Part of a store is missing, or is not what was written."""
