"""Multi-user detectors and the kernels they share."""
