"""Constellations, transform precoding and soft demapping."""
