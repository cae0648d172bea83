"""The operators in blockwise form: each equals its NumPy form, on vectors in slabs."""
