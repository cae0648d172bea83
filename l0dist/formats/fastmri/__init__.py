"""The layouts of the fastMRI data sets: knee and brain slices, prostate, and breast."""
