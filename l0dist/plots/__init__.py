"""Pictures of sweeps and results."""
