"""Sparse recovery methods, each written once against the vector-space interface."""
