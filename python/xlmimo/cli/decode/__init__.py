"""`xlmimo decode`: a recording through the receiver."""
