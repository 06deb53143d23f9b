"""Blocks that count errors and show how a link is doing."""
