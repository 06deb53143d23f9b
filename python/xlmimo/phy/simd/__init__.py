"""What compiled code is built from: one SIMD layer, and compiling and caching."""
