"""The methods, by name. Each is imported only when it is chosen."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from l0dist.errors import unknown_name
from l0dist.solvers.method import Method
from l0dist.solvers.options import build

METHODS = {
    "alternating-projections": "alternating_projections.AlternatingProjections",
    "bregman": "bregman.Bregman",
    "cosamp": "cosamp.CoSaMP",
    "douglas-rachford": "douglas_rachford.DouglasRachford",
    "dual-descent": "dual_descent.DualDescent",
    "entropic": "entropic.Entropic",
    "fista": "fista.Fista",
    "frame": "frame.Frame",
    "gradient-pursuit": "gradient_pursuit.GradientPursuit",
    "htp": "htp.HardThresholdingPursuit",
    "iht": "iht.IterativeHardThresholding",
    "omp": "omp.OrthogonalMatchingPursuit",
    "pdasc": "pdasc.Pdasc",
    "raar": "raar.Raar",
    "zero-filled": "zero_filled.ZeroFilled",
}


def method_class(name: str) -> type[Method[Any]]:
    if not isinstance(name, str) or name not in METHODS:
        raise unknown_name("method", name, METHODS)
    module, attribute = METHODS[name].split(".")
    return getattr(import_module(f"l0dist.solvers.methods.{module}"), attribute)


def make_method(name: str, options: Mapping[str, Any]) -> Method[Any]:
    return build(method_class(name), options, name)
