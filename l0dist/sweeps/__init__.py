"""Parameter sweeps: many settings tried on one scan or problem, and scored."""
