"""Channel models, scheduling and link sweeps."""
