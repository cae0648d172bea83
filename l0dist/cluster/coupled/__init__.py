"""One problem whose vectors are split into slabs that stay on the workers."""
