"""Signal processing on the antennas' samples, before any resource grid: buffering, resampling and the FFT."""
