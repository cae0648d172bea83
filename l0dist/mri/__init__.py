"""Scans, their calibration, and the reconstruction of one block."""
