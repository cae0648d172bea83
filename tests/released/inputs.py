"""The inputs of the stored files, made the same way for the release and for the tests."""

import numpy as np

import l0dist
from l0dist.operators import PartialDCT

#: What each method cannot do without, on `system`.
METHOD_OPTIONS = {
    **{name: {} for name in ("bregman", "douglas-rachford", "dual-descent", "entropic", "frame")},
    **{name: {} for name in ("gradient-pursuit", "omp", "pdasc")},
    **{name: {"sparsity": 9} for name in ("alternating-projections", "cosamp", "htp", "iht")},
    "raar": {"sparsity": 9},
    "fista": {"weight": 1e-3},
}
SCAN_GRID = {"weight": [0.01, 0.04]}
PROBLEM_GRID = {"sparsity": [3, 9]}
GENERATED_GRID = {"seed": [0, 1], "rows": 12, "columns": 20, "nonzeros": 2}


def system(folder):
    """A, b and the true x. They are read back, since checkpoints are tied to every bit of b."""
    stored = np.load(folder / "system.npz")
    return PartialDCT(64, stored["rows"]), stored["b"], stored["x"]


def stop_after(stage, steps):
    """Hooks that cancel a run once it has made this many steps of a stage."""
    made = []
    return l0dist.Hooks(
        on_progress=lambda step: made.append(step.done) if step.stage == stage else None,
        cancelled=lambda: max(made, default=0) >= steps,
    )
