"""The private limits that tests shrink, where real input would take too long to reach them.

If a limit moves, change its line here.
"""

# How long a block serves its other readers once one has ended.
GRACE_SECONDS = "gnuradio.xlmimo.blocks.runtime.audience._GRACE_SECONDS"
# The room for PDUs that wait in a block, and what each is charged on top of its length.
BACKLOG_BYTES = "gnuradio.xlmimo.blocks.runtime.backlog._MOST_BYTES"
BACKLOG_BYTES_EACH = "gnuradio.xlmimo.blocks.runtime.backlog._BYTES_EACH"
# The largest output buffer. capture_source reads half of one at a time.
BUFFER_BYTES = "gnuradio.xlmimo.blocks.runtime.buffers._MOST_BYTES"
# The multiplications that a detector does before the flowgraph may stop it.
SLICE_COST = "gnuradio.xlmimo.blocks.receive.detector_input._SLICE_COST"
# How long a sweep waits for a scheduler, how long for a cluster that has no workers, and how often it looks.
CLUSTER_CONNECT_SECONDS = "gnuradio.xlmimo.sim.cluster._CONNECT_SECONDS"
CLUSTER_DESERTED_SECONDS = "gnuradio.xlmimo.sim.cluster._DESERTED_SECONDS"
CLUSTER_POLL_SECONDS = "gnuradio.xlmimo.sim.cluster._POLL_SECONDS"
# The pieces in which `receive` searches its samples, and the batches in which it receives the frames.
VALUES_SEARCHED_AT_ONCE = "gnuradio.xlmimo.phy.burst.arrays._PIECE"
FRAMES_IN_A_BATCH = "gnuradio.xlmimo.phy.burst.receiver._MOST_FRAMES"
# The longest PDU that packet_encoder takes.
LONGEST_PDU_BYTES = "gnuradio.xlmimo.phy.packets.packer.MAX_PDU_BYTES"
