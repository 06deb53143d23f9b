"""`xlmimo inspect`: what is in a recording, and why it may not decode."""
