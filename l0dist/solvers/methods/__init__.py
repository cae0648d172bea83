"""One method a file, and what families of methods share."""
