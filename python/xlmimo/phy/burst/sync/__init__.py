"""Frame synchronisation: finding each burst in a stream, with its start and its CFO."""
