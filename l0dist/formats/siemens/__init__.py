"""Siemens raw data (twix): one or more measurements, each a protocol and its readouts."""
