"""Each waveform turns its samples into a resource grid, and says what the grid holds."""
