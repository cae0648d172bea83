"""Inner least squares: conjugate gradients, updated Cholesky factors, and sign cones."""
