"""What a method assumes of x, as a shrinkage."""
