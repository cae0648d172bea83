"""One scan's way from its file to its outputs, as `recon` takes it alone or in a batch."""

import threading
import warnings
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from l0dist.cli.reading import Reading
from l0dist.cli.receipts import receipted
from l0dist.errors import InputError, ResultWarning, RunError
from l0dist.formats.atomic import check_free
from l0dist.formats.writing import check_output, output_format
from l0dist.mri.scan import Scan
from l0dist.mri.settings import Settings
from l0dist.reconstruction.claim import claimed
from l0dist.reconstruction.like import write_record
from l0dist.reconstruction.maps import check_has_maps, check_maps_name, write_maps
from l0dist.reconstruction.pipeline import reconstruct
from l0dist.reconstruction.record import ending_of
from l0dist.reconstruction.result import Reconstruction
from l0dist.solvers.result import Status
from l0dist.store.locations import is_remote
from l0dist.store.publishing import check_destination
from l0dist.store.writing import write

# Warnings are caught for a whole process, and a worker may have several threads.
_CATCHING = threading.Lock()


@dataclass(frozen=True)
class ReconTask:
    source: str
    reading: Reading
    method: str
    options: dict[str, Any]
    output: str
    preview: str | None
    record: str | None
    maps: str | None
    work_directory: str | None
    overwrite: bool
    leaves_receipts: bool = False

    @property
    def outputs(self) -> list[str]:
        return [name for name in (self.output, self.preview, self.record, self.maps) if name]

    @property
    def settings(self) -> Settings:
        return Settings.parse(self.method, self.options)

    def check_names(self) -> None:
        """Refuse an output of a kind that cannot be written."""
        output_format(self.output)
        if self.preview and Path(self.preview).suffix.lower() not in (".png", ".gif"):
            raise InputError(f"--preview takes a .png or .gif file, not {self.preview}")
        if self.record and Path(self.record).suffix.lower() != ".json":
            raise InputError(f"--record takes a .json file, not {self.record}")
        if self.maps:
            check_maps_name(self.maps)
            check_has_maps(self.settings)

    def check_free(self) -> None:
        check_output(self.output, self.overwrite)
        if output_format(self.output) == ".zarr":
            check_destination(self.output, self.overwrite)
        for name in filter(None, (self.preview, self.record)):
            check_free(name, self.overwrite)
        if self.maps:
            check_output(self.maps, self.overwrite)

    def run(self, scan: Scan, **arguments: Any) -> tuple[Reconstruction, list[str]]:
        """Reconstruct with these further arguments, and write every output. Also give all notes."""
        with claimed(self.output, self.work_directory) as work:
            self.check_free()  # Another run may have just finished.
            result = reconstruct(
                scan, self.method, work_directory=work, **arguments, **self.options
            )
            if result.status in (Status.DIVERGED, Status.NON_FINITE):
                status = result.summary()["status"]
                raise RunError(f"{self.method} failed ({status}), so no image was written")
            with _CATCHING, warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", ResultWarning, append=True)
                for name in filter(None, (self.output, self.preview)):
                    with self._writing(name, result):
                        write(name, result, overwrite=self.overwrite)
            if self.record:
                write_record(self.record, result.record, self.overwrite)
            if self.maps and result.map_estimator:
                maps = result.map_estimator.estimate(None if is_remote(work) else work)
                with self._writing(self.maps, result):
                    write_maps(self.maps, maps, scan, self.overwrite)
        return result, notes_of(result.record) + [f"warning: {each.message}" for each in caught]

    def _writing(self, name: str, result: Reconstruction) -> AbstractContextManager[None]:
        return receipted(name, result.record) if self.leaves_receipts else nullcontext()


def notes_of(record: dict[str, Any]) -> list[str]:
    """A record's notes, and a warning if it did not converge."""
    unconverged = f"warning: {record['method']} did not converge ({ending_of(record['statuses'])})"
    return record["notes"] + [unconverged] * (not record["converged"])
