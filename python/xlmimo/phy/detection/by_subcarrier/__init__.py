"""Detection of few users, with a subcarrier in each lane. With a user in each, most lanes would be idle."""
