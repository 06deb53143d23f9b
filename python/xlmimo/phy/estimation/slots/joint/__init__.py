"""The estimator's direct solution, for layers whose DM-RS lie on the same elements without being orthogonal."""
