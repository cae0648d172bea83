"""Linear maps on shaped arrays."""
