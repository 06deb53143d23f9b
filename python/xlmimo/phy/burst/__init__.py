"""Bursts described by a Frame: finding them in a stream, cleaning them, and their OFDM."""
