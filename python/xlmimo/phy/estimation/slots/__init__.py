"""Channels of a slot in which each user has its own allocation, and reference signals on a few occasions."""
