"""ISMRMRD raw data: a table of readouts and an XML header, in HDF5."""
