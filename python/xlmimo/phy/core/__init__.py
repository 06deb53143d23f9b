"""The drivers that take a resource grid through estimation, detection and decoding, with their inputs and results."""
