"""Simulated channels and sources."""
