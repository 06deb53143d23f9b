"""The stages of a slot. Each is one compiled call, over all the groups of users that are still active."""
