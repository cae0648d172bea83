"""Pictures of sweeps and solves. Each call returns a matplotlib Figure, shown by a notebook."""

from l0dist.plots.curves import convergence, heat_map, phase_transition, score_curve
from l0dist.plots.images import comparison, gallery

__all__ = ["comparison", "convergence", "gallery", "heat_map", "phase_transition", "score_curve"]
