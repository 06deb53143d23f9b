"""Playing and making recordings."""
