"""A 5G NR cell as a stream: its slots, their grants, and what is reported of each UE."""
