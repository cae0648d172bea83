"""Joining the user's own Dask scheduler."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from l0dist.errors import InputError

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class SchedulerFlags:
    """`--scheduler` and the three `--tls` flags."""

    address: str | None
    ca_file: Path | None
    cert: Path | None
    key: Path | None

    def __post_init__(self) -> None:
        if not self.address and (self.ca_file or self.cert or self.key):
            raise InputError("the --tls options are for --scheduler")

    def check_apart_from(self, workers: int | None) -> None:
        if self.address and workers:
            raise InputError("--workers starts a cluster and --scheduler joins one: give only one")

    @contextmanager
    def joined(self) -> Iterator["Client | None"]:
        """A client of the scheduler, or None if none was named."""
        if not self.address:
            yield None
            return
        from l0dist.cluster.start import connect_scheduler
        from l0dist.service.http.network import tls_security

        security = tls_security(self.address, self.ca_file, self.cert, self.key)
        with connect_scheduler(self.address, security) as client:
            # A lost scheduler is reported in one line, without Dask's traceback beside it.
            logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
            yield client
