"""Every public name is described, typed and in the reference, and its example runs."""

import dataclasses
import doctest
import inspect
import re
from enum import Enum
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pytest

import l0dist
from benchmarks.service_rig import Server
from l0dist.mri.geometry import Geometry
from l0dist.reconstruction.planner import Plan
from l0dist.service.client.batch import Batch, Submission
from l0dist.service.client.job import Job, JobStatus
from l0dist.service.client.service import Service
from l0dist.solvers.driver import Progress
from l0dist.sweeps.result import Best, Sweep
from tests.released.surface import MODULES

LISTED = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (import_module(f"l0dist{suffix}") for suffix in MODULES)
    for name in module.__all__
}
#: Users are handed these, and never make them.
RETURNED = [Batch, Best, Geometry, Job, JobStatus, Plan, Progress, Service, Submission, Sweep]
PUBLIC = LISTED | {f"{kind.__module__}.{kind.__name__}": kind for kind in RETURNED}
each_public_name = pytest.mark.parametrize("public", PUBLIC.values(), ids=PUBLIC)


def described(thing):
    """The names that have an entry under Args or Attributes."""
    sections = re.findall(r"^(?:Args|Attributes):\n((?:    .*\n?)+)", inspect.getdoc(thing), re.M)
    return set(re.findall(r"^    \**(\w+): \S", "".join(sections), re.M))


def members(kind):
    """A class's own methods and properties, less those marked as being for l0dist itself."""
    for name, member in vars(kind).items():
        is_code = inspect.isroutine(member) or isinstance(member, property | cached_property)
        if is_code and not name.startswith("_") and ":meta private:" not in doc_of(kind, name):
            yield name


def doc_of(kind, name):
    return inspect.getdoc(getattr(kind, name)) or ""


def parameters(thing):
    if isinstance(thing, type) and issubclass(thing, Enum | Exception):
        return []
    if thing in RETURNED and (thing is Plan or not dataclasses.is_dataclass(thing)):
        return []
    found = inspect.signature(thing).parameters.values() if callable(thing) else ()
    return [each for each in found if each.name != "self" and not each.name.startswith("_")]


def faults(public):
    parts = {public.__name__: public}
    if isinstance(public, type):
        parts |= {name: getattr(public, name) for name in members(public)}
    for name, part in parts.items():
        if not inspect.getdoc(part):
            yield f"{name} has no docstring"
            continue
        for each in parameters(part):
            if each.name not in described(part):
                yield f"{name} does not describe {each.name}"
            # Options differ from method to method, and a solver's x may be slabs on a cluster.
            is_open = each.kind is each.VAR_KEYWORD or (name, each.name) == ("Result", "x")
            if each.annotation in (Any, "Any", each.empty) and not is_open:
                yield f"{name} gives {each.name} no type"


@each_public_name
def test_every_parameter_is_described_and_typed(public):
    assert list(faults(public)) == []


def test_a_gap_is_noticed():
    def scale(image: np.ndarray, factor: Any):
        """Scale an image by a factor.

        Args:
            image: The image.
        """

    assert list(faults(scale)) == ["scale does not describe factor", "scale gives factor no type"]


def test_the_reference_lists_every_public_name():
    page = (Path(__file__).parents[2] / "docs/api.md").read_text()
    assert set(PUBLIC) <= set(re.findall(r"\.\. auto\w+:: ([\w.]+)", page))


@pytest.fixture(scope="module")
def workspace(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("examples") / "workspace", "--workers", 1) as server:
        yield server.workspace


@each_public_name
def test_the_example_runs(public, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    if 'connect("workspace")' in public.__doc__:
        Path("workspace").symlink_to(request.getfixturevalue("workspace"))
    names = {"l0dist": l0dist, "np": np}
    if public.__module__ in ("l0dist.mri.masks", "l0dist.mri.metrics", "l0dist.mri.simulation"):
        names |= {name.rpartition(".")[2]: each for name, each in LISTED.items() if ".mri." in name}
    example = doctest.DocTestParser().get_doctest(public.__doc__, names, public.__name__, None, 0)
    assert any(step.want for step in example.examples), "no example shows a result"
    report = []
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example, out=report.append)
    assert not outcome.failed, "".join(report)
