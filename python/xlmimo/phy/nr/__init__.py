"""The 5G NR physical uplink shared channel (TS 38.211, 38.212 and 38.214)."""
