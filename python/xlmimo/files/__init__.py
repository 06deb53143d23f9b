"""Recordings, channel files and frame descriptions on disk."""
