"""Guessing what a file does not say: its variables, axes and trajectory."""
