"""Users' data through the simulated channel, for the tests and the benchmark."""

from gnuradio import blocks, gr, xlmimo

GAP = 200


def over_the_channel(graph, frame, encoders, snr_db=25, **options):
    """Connect each user's encoder to a receiver on four antennas, and give the receiver."""
    channel = xlmimo.mimo_channel(frame, 4, snr_db, gap=GAP, vector_output=True, **options)
    receiver = xlmimo.uplink_receiver(frame, 4, vector_input=True)
    graph.connect(channel, receiver)
    for user, encoder in enumerate(encoders):
        graph.connect(encoder, xlmimo.ofdm_transmitter(frame, user, gap=GAP), (channel, user))
    return receiver


def file_link(frame, sources, targets, **options):
    """A flowgraph that sends a file from each user, and the users' packet decoders."""
    graph = gr.top_block()
    encoders = [xlmimo.packet_encoder(frame, user, stream_input=True) for user in range(len(sources))]
    decoders = [xlmimo.packet_decoder(user) for user in range(len(sources))]
    receiver = over_the_channel(graph, frame, encoders, **options)
    for source, encoder, decoder, target in zip(sources, encoders, decoders, targets, strict=True):
        graph.connect(blocks.file_source(1, str(source), False), encoder)
        graph.msg_connect(receiver, "payloads", decoder, "payloads")
        graph.connect(decoder, blocks.file_sink(1, str(target)))
    return graph, decoders
