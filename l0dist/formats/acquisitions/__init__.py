"""Sorting a scanner's readouts into k-space, whichever file they came from."""
