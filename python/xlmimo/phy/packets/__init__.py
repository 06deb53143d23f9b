"""Users' PDUs of any length, in payloads of one size."""
