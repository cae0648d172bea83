"""Calibration: noise, coil compression and coil maps."""
