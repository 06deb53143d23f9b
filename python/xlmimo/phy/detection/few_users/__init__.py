"""Detection of few users, with a channel in each lane. Laid across the lanes, they would leave most of them idle."""
