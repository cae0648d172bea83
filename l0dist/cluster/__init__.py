"""Planning runs and executing them, in process or on Dask workers."""
