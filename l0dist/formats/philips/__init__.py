"""Philips raw exports: samples in a .data file, and their index in a .list file."""
