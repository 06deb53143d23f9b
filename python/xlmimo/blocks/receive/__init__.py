"""The receiver as one block, and each of its stages as a block."""
