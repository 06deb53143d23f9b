"""Finding frames in a stream of samples, and cleaning them."""
