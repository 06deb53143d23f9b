"""Private limits that a test shrinks with monkeypatch.setattr, to reach a documented behaviour quickly."""

CLUSTER_CONNECT_SECONDS = "gnuradio.xlmimo.sim.cluster._CONNECT_SECONDS"
CLUSTER_DESERTED_SECONDS = "gnuradio.xlmimo.sim.cluster._DESERTED_SECONDS"
CLUSTER_POLL_SECONDS = "gnuradio.xlmimo.sim.cluster._POLL_SECONDS"
FRAMES_IN_A_BATCH = "gnuradio.xlmimo.phy.burst.receiver._MOST_FRAMES"
LONGEST_PDU_BYTES = "gnuradio.xlmimo.phy.packets.packer.MAX_PDU_BYTES"
VALUES_SEARCHED_AT_ONCE = "gnuradio.xlmimo.phy.burst.arrays._PIECE"
