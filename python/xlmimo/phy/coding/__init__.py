"""5G NR LDPC codes and transport blocks (TS 38.212)."""
