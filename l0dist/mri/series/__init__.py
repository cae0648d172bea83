"""Frames or echoes that are solved as one series."""
