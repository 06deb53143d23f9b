"""What every block stands on: framing, buffers, tags and lifetime. No block is here."""
