"""From a user's data to its samples."""
