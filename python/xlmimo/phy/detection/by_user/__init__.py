"""Detection of many users, with a user in each lane."""
