"""The routes that say what a job can be made of: files under the data roots, and methods."""

from dataclasses import MISSING, dataclass, fields
from typing import Annotated, Any

from fastapi import APIRouter, Query

from l0dist.mri.settings import CoilOptions, WaveletOptions
from l0dist.service.browsing import Listing, list_folder, list_roots
from l0dist.service.http.api import Api
from l0dist.solvers.registry import METHODS, method_class


@dataclass(frozen=True)
class Choices:
    api: Api

    def router(self) -> APIRouter:
        router = APIRouter(prefix="/api/v1")
        router.get("/files")(self.files)
        router.get("/methods")(self.methods)
        router.get("/methods/{name}")(self.method_options)
        return router

    def files(
        self,
        path: Annotated[str, Query(max_length=4096)] = "",
        search: Annotated[str, Query(max_length=200)] = "",
    ) -> Listing:
        """A folder under a data root; with no `path`, the roots."""
        roots, workspace = self.api.roots, self.api.workspace
        return list_folder(roots, workspace, path, search) if path else list_roots(roots, workspace)

    def methods(self) -> list[str]:
        """The names of the methods."""
        return list(METHODS)

    def method_options(self, name: str, scan: bool = True) -> dict[str, Any]:
        """A method's options, for a scan or a linear system. A default of null is automatic."""
        method = method_class(name)
        groups: list[Any] = [method]
        if scan:
            groups += [WaveletOptions, CoilOptions] if method.needs_basis else [CoilOptions]
        defaults = {
            field.name: "required" if field.default is MISSING else field.default
            for group in groups
            for field in fields(group)
        }
        # A scan settles what the method `needs`, whatever its default is for a linear system.
        settled = [option for option in method.needs if option in defaults]
        return defaults | dict.fromkeys([*settled, "joint"]) if scan else defaults
