"""`xlmimo simulate`: a simulated uplink as a recording."""
