"""The channel, the noise at each antenna and the phase of each user, from training, pilots and decisions."""
