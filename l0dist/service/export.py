"""Writing a job's result for a download. It runs as a process of its own, beside the service.

    python -m l0dist.service.export ATTEMPT_FOLDER KIND OUTPUT

It prints {"warnings": [...]}, or {"refusal": "..."} for a result that the format cannot hold.
"""

import json
import sys
import warnings
from pathlib import Path

from l0dist.errors import Error, ResultWarning
from l0dist.service.client.saving import save
from l0dist.service.jobs.results import restore
from l0dist.store.locations import read_json


def export(attempt: Path, kind: str, output: Path) -> list[str]:
    """Write what `l0dist fetch` would, and return the writer's warnings."""
    if outcome := read_json(attempt / "outcome.json"):
        result, record = restore(attempt, cleanup=lambda: None), outcome["record"]
    else:  # Only a sweep leaves something when it is stopped.
        from l0dist.sweeps.result import open_sweep

        result, record = open_sweep(attempt / "result.zarr"), None
    with warnings.catch_warnings(record=True, action="always") as caught:
        save(str(output), kind, result, record, overwrite=False)
    return [str(one.message) for one in caught or () if issubclass(one.category, ResultWarning)]


def main(attempt: str, kind: str, output: str) -> None:
    try:
        print(json.dumps({"warnings": export(Path(attempt), kind, Path(output))}))
    except Error as error:
        print(json.dumps({"refusal": str(error).replace(f"{Path(output).parent}/", "")}))


if __name__ == "__main__":
    main(*sys.argv[1:])
