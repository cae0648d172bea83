"""The names under which the parts of a solver's state are stored.

A tag never changes, so a class may move or be renamed. A field may be added with a default that
lets older states go on; any other change must raise its method's `revision`. Only these classes
can be made from a checkpoint, so reading one runs no other code.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "active_columns.Columns": "solvers.least_squares.active_columns.Columns",
    "active_set.ActiveSet": "solvers.least_squares.active_set.ActiveSet",
    "bregman.Certified": "solvers.methods.bregman.Certified",
    "douglas_rachford.Anchored": "solvers.methods.douglas_rachford.Anchored",
    "driver.Snapshot": "solvers.driver.Snapshot",
    "dual_descent.Descent": "solvers.methods.dual_descent.Descent",
    "entropic.Smoothed": "solvers.methods.entropic.Smoothed",
    "fista.FistaState": "solvers.methods.fista.FistaState",
    "fixed_sparsity.SupportState": "solvers.methods.fixed_sparsity.SupportState",
    "frame.FrameState": "solvers.methods.frame.FrameState",
    "gradient_pursuit.PursuitState": "solvers.methods.gradient_pursuit.PursuitState",
    "least_squares.Fit": "solvers.least_squares.conjugate_gradients.Fit",
    "multipliers.Rounds": "solvers.methods.multipliers.Rounds",
    "pdasc_path.Effort": "solvers.methods.pdasc_path.Effort",
    "pdasc_path.Point": "solvers.methods.pdasc_path.Point",
    "pdasc_state.ActiveSet": "solvers.methods.pdasc_state.ActiveSet",
    "pdasc_state.PdascState": "solvers.methods.pdasc_state.PdascState",
    "projections.Iterate": "solvers.methods.projections.Iterate",
    "quasi_newton.Memory": "solvers.methods.quasi_newton.Memory",
    "result.Status": "solvers.result.Status",
    "series.SeriesState": "mri.series.method.SeriesState",
    "smooth_dual.Objective": "solvers.methods.smooth_dual.Objective",
    "smooth_dual.Point": "solvers.methods.smooth_dual.Point",
    "smooth_dual.Stretch": "solvers.methods.smooth_dual.GradientRun",
    "walls.Wall": "solvers.methods.line_search.Wall",
    "zero_filled.ZeroFilledState": "solvers.methods.zero_filled.ZeroFilledState",
}
_TAGS = {f"l0dist.{home}": tag for tag, home in _HOMES.items()}


def tag_of(kind: type) -> str:
    return _TAGS[f"{kind.__module__}.{kind.__name__}"]


def tagged_class(tag: str) -> Any:
    """The class with this tag; a KeyError if there is none."""
    module, _, name = _HOMES[tag].rpartition(".")
    return getattr(import_module(f"l0dist.{module}"), name)
