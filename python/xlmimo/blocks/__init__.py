"""GNU Radio blocks: streams, tags and messages around phy, and no signal processing."""
