"""Channels of a burst, whose users all fill the frame: from training, then from pilots and decisions."""
