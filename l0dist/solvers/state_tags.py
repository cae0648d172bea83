"""The names under which the parts of a solver's state are stored.

A tag never changes, so a class may move or be renamed. If its fields change, so must its method's
`revision`. Only these classes can be made from a checkpoint, so reading one runs no other code.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "active_columns.Columns": "least_squares.active_columns.Columns",
    "active_set.ActiveSet": "least_squares.active_set.ActiveSet",
    "bregman.Certified": "methods.bregman.Certified",
    "douglas_rachford.Anchored": "methods.douglas_rachford.Anchored",
    "driver.Snapshot": "driver.Snapshot",
    "dual_descent.Descent": "methods.dual_descent.Descent",
    "entropic.Smoothed": "methods.entropic.Smoothed",
    "fista.FistaState": "methods.fista.FistaState",
    "fixed_sparsity.SupportState": "methods.fixed_sparsity.SupportState",
    "frame.FrameState": "methods.frame.FrameState",
    "gradient_pursuit.PursuitState": "methods.gradient_pursuit.PursuitState",
    "least_squares.Fit": "least_squares.conjugate_gradients.Fit",
    "multipliers.Rounds": "methods.multipliers.Rounds",
    "pdasc_path.Effort": "methods.pdasc_path.Effort",
    "pdasc_path.Point": "methods.pdasc_path.Point",
    "pdasc_state.ActiveSet": "methods.pdasc_state.ActiveSet",
    "pdasc_state.PdascState": "methods.pdasc_state.PdascState",
    "projections.Iterate": "methods.projections.Iterate",
    "quasi_newton.Memory": "methods.quasi_newton.Memory",
    "result.Status": "result.Status",
    "smooth_dual.Objective": "methods.smooth_dual.Objective",
    "smooth_dual.Point": "methods.smooth_dual.Point",
    "smooth_dual.Stretch": "methods.smooth_dual.GradientRun",
    "walls.Wall": "methods.line_search.Wall",
    "zero_filled.ZeroFilledState": "methods.zero_filled.ZeroFilledState",
}
_TAGS = {f"l0dist.solvers.{home}": tag for tag, home in _HOMES.items()}


def tag_of(kind: type) -> str:
    return _TAGS[f"{kind.__module__}.{kind.__name__}"]


def tagged_class(tag: str) -> Any:
    """The class with this tag; a KeyError if there is none."""
    module, _, name = _HOMES[tag].rpartition(".")
    return getattr(import_module(f"l0dist.solvers.{module}"), name)
