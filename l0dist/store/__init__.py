"""Zarr layouts for scans, results and checkpoints."""
