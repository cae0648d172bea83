"""Tiny jobs of every kind, and whether a result is that of an undisturbed run."""

import warnings
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np

import l0dist
from l0dist.errors import ResultWarning
from l0dist.mri.simulation import simulate
from l0dist.operators import PartialDCT

#: Those that are one task, and those that spread over the cluster.
SMALL, SPREAD = ("slice", "solve"), ("many slices", "sweep", "volume")
#: Jobs that are near in time have different data, so that no result can pass for another's.
_VARIANTS = 7
# With a limit this high, the planner spreads even a tiny scan over the cluster.
_SPREADING = {"max_iterations": 10**4}


@dataclass(frozen=True, eq=False)
class Case:
    kind: str
    subject: Any
    options: dict[str, Any]

    @cached_property
    def undisturbed(self) -> Any:
        if self.kind == "solve":
            return l0dist.solve(*self.subject, **self.options)
        if self.kind == "sweep":
            return l0dist.sweep(self.subject, workers=0, progress=False, **self.options)
        return l0dist.reconstruct(self.subject, workers=0, **self.options)

    def is_right(self, job: Any) -> bool:
        with warnings.catch_warnings(action="ignore", category=ResultWarning):
            pairs = zip(self._arrays(job.result()), self._arrays(self.undisturbed), strict=True)
        return all(
            found.shape == expected.shape
            and np.linalg.norm(found - expected) <= 1e-3 * np.linalg.norm(expected)
            for found, expected in pairs
        )

    def _arrays(self, result: Any) -> list[np.ndarray]:
        if self.kind == "sweep":
            return [result.table["score"].to_numpy(), np.asarray(result.best.image)]
        return [result.x if self.kind == "solve" else result.image]

    def as_arguments(self, folder: Path) -> list[str]:
        """Save the input, and return what `l0dist submit` needs for this job."""
        source, rhs = str(folder / "input.npy"), str(folder / "rhs.npy")
        if self.kind == "solve":
            operator, data = self.subject
            np.save(source, np.stack([operator @ column for column in np.eye(512)], axis=1))
            np.save(rhs, data)
            flags = ["--rhs", rhs]
        else:
            np.save(source, self.subject.kspace)
            flags = ["--axes", ",".join(self.subject.axes)]
        for name, value in self.options.items():
            if name == "grid":
                flags += ["--grid", "weight=" + ",".join(map(str, value["weight"]))]
            else:
                flags += ["--method", value] if name == "method" else ["--set", f"{name}={value}"]
        return [source, *flags]


def make_case(kind: str, number: int) -> Case:
    return _make_case(kind, number % _VARIANTS)


@cache
def _make_case(kind: str, seed: int) -> Case:
    if kind == "solve":
        generator = np.random.default_rng(seed)
        operator = PartialDCT(512, generator.choice(512, 200, replace=False))
        x = generator.standard_normal(512) * (generator.random(512) < 0.2)
        options = {"method": "fista", "weight": 1e-5, "max_iterations": 1000, "tolerance": 0}
        return Case(kind, (operator, operator @ x), options)
    shape = (16, 20, 20) if kind == "volume" else (32, 32)
    scan = simulate(shape, coils=4, rate=2, seed=seed, centre=12)[0]
    if kind == "many slices":
        slices = np.stack([(1 + index / 8) * scan.kspace for index in range(12)])
        return Case(kind, l0dist.Scan(slices, ("slice", *scan.axes)), _SPREADING)
    options = {
        "volume": _SPREADING,
        "sweep": {"grid": {"weight": [0.001, 0.003, 0.01, 0.03, 0.1, 0.3]}},
        "slice": {"max_iterations": 200, "tolerance": 0},
    }
    return Case(kind, scan, options[kind])
