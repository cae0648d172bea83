"""connection.json: how a client finds the service that owns a workspace."""

import json
from pathlib import Path

from l0dist.errors import InputError

FILE_NAME = "connection.json"
#: With an upload: the files that it was read from, as a JSON list.
SOURCES_HEADER = "L0dist-Sources"
#: With an upload: how it was read, as the JSON of a request's `input`. It is only ever shown.
ORIGIN_HEADER = "L0dist-Origin"


def read_connection(workspace: Path) -> dict[str, str]:
    """`url` and `token`; and, for HTTPS, the `certificate` that the service presents."""
    path = workspace / FILE_NAME
    try:
        found = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(
            f"no service is running in {workspace}: start one with `l0dist serve {workspace}`"
        ) from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {error}") from error
    if not (
        isinstance(found, dict) and all(isinstance(found.get(k), str) for k in ("url", "token"))
    ):
        raise InputError(f"{path} does not hold a url and a token")
    return found
