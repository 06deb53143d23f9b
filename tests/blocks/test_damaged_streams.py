"""Tagged inputs whose tags or items are damaged. No frame comes out wrong, and the next is whole."""

import numpy as np
import pytest
from gnuradio import blocks, gr, xlmimo
from gnuradio.xlmimo import qa
from support.damage import disordered, without

FRAMES = qa.make_frames(8, 4, "qpsk", 25, num_frames=24, seed=1)
SQUARE = qa.make_frames(4, 4, "qpsk", 25, num_frames=24, seed=1)
FRAME = xlmimo.frame_preset("lab", num_users=2, data_symbols=2, code_rate=0.5)
SIZE, BITS = 48, FRAME.coded_bits(0)
RNG = np.random.default_rng(0)


def pair_of(frames):
    return [frames.received.packets(), frames.channel.packets()]


def noise(*shape):
    return list(np.complex64(RNG.normal(size=(*shape, 2)) @ [1, 1j]))


# Each block with two inputs, and its packets. With four antennas, only the tags can show a fault.
TWO_INPUTS = {
    "mimo_detector": (lambda: xlmimo.mimo_detector(4, 4, "qpsk", "lmmse", 0.01), pair_of(SQUARE)),
    "soft_detector": (lambda: xlmimo.soft_detector(4, 4, "qpsk", "lmmse", 0.01), pair_of(SQUARE)),
    "panel_matched_filter": (lambda: xlmimo.panel_matched_filter(4, 4), pair_of(SQUARE)),
    "soft_demapper": (lambda: xlmimo.soft_demapper(4), [noise(24, SIZE, 4), np.abs(noise(24, SIZE, 4))]),
    "iterative_decoder": (
        lambda: xlmimo.iterative_decoder(FRAME, 2, 1, "lmmse"),
        [noise(24, 2 * SIZE, 2), noise(24, 2 * SIZE, 2)],
    ),
}


def streams_of(packets, count=None):
    return [qa.tagged_stream(list(each[:count])) for each in packets]


def which(block, streams, clean, **options):
    """For each packet that comes out, its place among the clean ones, or None."""
    found = qa.run(block, *streams, **options).outputs[0].packets()
    alike = [[each.shape == good.shape and np.allclose(each, good, 1e-4, 1e-4) for good in clean] for each in found]
    return [row.index(True) if True in row else None for row in alike]


def with_tag(stream, offset, length):
    return qa.Stream(stream.data, sorted([*stream.tags, (offset, "packet_len", length)], key=lambda tag: tag[0]))


@pytest.mark.slow
@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("name", TWO_INPUTS)
def test_a_stray_length_tag_costs_the_frame_that_it_lies_in(name, side):
    make, packets = TWO_INPUTS[name]
    clean, size = qa.run(make(), *streams_of(packets, 6)).outputs[0].packets(), len(packets[side][0])
    for frame, offset, length in [(3, 10, size), (0, 10, size - 10), (0, size // 2, size // 2), (4, 1, 4), (5, 9, 999)]:
        block, streams = make(), streams_of(packets, 6)
        streams[side] = with_tag(streams[side], frame * size + offset, length)
        assert which(block, streams, clean) == [each for each in range(6) if each != frame]
        assert block.dropped() == 1


def test_the_decoder_keeps_each_frames_variances_after_a_stray_tag():
    llr, variances = [np.ones((96, 8), np.float32)] * 5, [np.full((96, 2), 10.0**-n, np.float32) for n in range(5)]
    streams = qa.tagged_stream(llr), with_tag(qa.tagged_stream(variances), 100, 96)
    pdus = qa.run(xlmimo.ldpc_decoder(FRAME), *streams, messages=["payloads"]).messages["payloads"]
    assert [round(metadata["sinr_db"]) for metadata, _ in pdus[::2]] == [0, 20, 30, 40]


@pytest.mark.parametrize("side", [0, 1])
def test_the_error_rate_sink_compares_the_right_frames_after_a_stray_tag(side):
    bits = list(RNG.integers(0, 2, (5, 96, 8), np.uint8))
    streams, graph, sink = streams_of([np.float32(bits) - 0.5, bits]), gr.top_block(), xlmimo.error_rate_sink(FRAME)
    streams[side] = with_tag(streams[side], 100, 96)
    for port, stream in enumerate(streams):
        graph.connect(stream.source(), (sink, port))
    qa.run_graph(graph)
    assert (sink.counts()["bits"], sink.counts()["bit_errors"], sink.dropped()) == ([4 * BITS] * 2, [0, 0], 1)


def damage_tags(rng, stream, start, size):
    """One fault that the tags show, in the packet at `start`."""
    fault, inside = rng.integers(5), start + int(rng.integers(1, size))
    if fault == 0:
        return without(stream, inside, int(rng.integers(inside + 1, start + size + 1)))
    if fault in (1, 2):
        for offset in {inside, *rng.integers(start + 1, start + size, fault - 1).tolist()}:
            stream = with_tag(stream, offset, int(rng.choice([size, start + size - offset, 4, 0, 5000])))
        return stream
    others = [tag for tag in stream.tags if tag[:2] != (start, "packet_len")]
    wrong = int(rng.choice([size + 4, 2 * size, 3 * size, -1, 5000]))
    return qa.Stream(stream.data, others) if fault == 3 else with_tag(qa.Stream(stream.data, others), start, wrong)


@pytest.mark.slow
@pytest.mark.parametrize("numbered", [False, True])
@pytest.mark.parametrize("seed", range(25))
def test_faults_that_the_tags_show_cost_exactly_their_frames(seed, numbered):
    rng, (make, packets) = np.random.default_rng(seed), TWO_INPUTS["mimo_detector"]
    clean = qa.run(make(), *streams_of(packets)).outputs[0].packets()
    streams, hit = [SQUARE.received, SQUARE.channel] if numbered else streams_of(packets), set()
    streams = [qa.Stream(each.data, [tag for tag in each.tags if tag[1] != "noise_var"]) for each in streams]
    for side in range(2):
        for frame in range(20 - side, -1, -3):  # From the end, so that a cut moves no later fault.
            if rng.random() < 0.5:
                streams[side] = damage_tags(rng, streams[side], frame * SIZE, SIZE)
                hit.add(frame)
    block = make()
    found = which(block, streams, clean, max_items=int(rng.choice([5, 10**7])))
    assert (found, block.dropped()) == ([each for each in range(24) if each not in hit], len(hit))


@pytest.mark.slow
def test_frames_of_changing_sizes_stay_paired_after_a_stray_tag():
    packets = [[each[: 12 * (1 + n % 4)] for n, each in enumerate(SQUARE.received.packets())], SQUARE.channel.packets()]
    make, _ = TWO_INPUTS["mimo_detector"]
    streams = streams_of(packets, 8)
    clean = qa.run(make(), *streams).outputs[0].packets()
    for frame, (start, _, size) in enumerate(streams[0].tags):
        for length in (size, 12, 500):
            damaged = [with_tag(streams[0], start + 5, length), streams[1]]
            assert which(make(), damaged, clean) == [each for each in range(8) if each != frame]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(25))
def test_numbered_frames_that_are_dropped_repeated_swapped_and_restarted_never_meet_another(seed):
    rng, (make, packets) = np.random.default_rng(seed), TWO_INPUTS["mimo_detector"]
    clean = qa.run(make(), *streams_of(packets)).outputs[0].packets()
    orders = [disordered(rng, range(24), 0.06) for _ in packets]
    streams = [
        qa.tagged_stream([own[n] for n in order], [{"frame_id": n % 12} for n in order])
        for own, order in zip(packets, orders, strict=True)
    ]
    block = make()
    found = which(block, streams, clean, max_items=int(rng.choice([5, 10**7])))
    unharmed = [n for n in range(2, 22) if all(str([*range(n - 2, n + 3)])[1:-1] in str(order) for order in orders)]
    assert None not in found and set(unharmed) <= set(found)
    assert max(map(len, orders)) <= len(found) + block.dropped() <= sum(map(len, orders)) - len(found)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(25))
def test_with_spare_antennas_frames_that_have_no_numbers_never_meet_another_either(seed):
    rng, packets = np.random.default_rng(seed), pair_of(FRAMES)
    name = ["mimo_detector", "soft_detector", "panel_matched_filter"][seed % 3]
    block, control = (getattr(xlmimo, name)(8, 4, noise_var=FRAMES.noise_var) for _ in range(2))
    clean = qa.run(control, *streams_of(packets)).outputs[0].packets()
    orders = [[0, *disordered(rng, range(1, 17), 0.05, ("drop", "repeat")), *range(17, 24)] for _ in packets]
    for order in orders:
        at = rng.integers(2, 12)
        order[at : at + 2] = order[at : at + 2][::-1]
    streams = streams_of([[own[n] for n in order] for own, order in zip(packets, orders, strict=True)])
    streams[seed % 2] = without(streams[seed % 2], 13 * SIZE, 13 * SIZE + int(rng.integers(1, SIZE)))
    found = which(block, streams, clean)
    assert None not in found and found[-3:] == [21, 22, 23]
    assert len(found) + block.dropped() >= min(map(len, orders))


@pytest.mark.parametrize("side", [0, 1])
def test_an_input_that_starts_two_frames_late_is_put_in_step(side):
    packets, block = pair_of(FRAMES), xlmimo.mimo_detector(8, 4, "qpsk", noise_var=FRAMES.noise_var)
    packets[side] = packets[side][2:]
    graph, sink, together = gr.top_block(), blocks.vector_sink_c(4), blocks.delay(8 * 8, 0)
    for port, stream in enumerate(streams_of(packets, 8)):  # One block feeds both, so neither input comes first.
        graph.connect(stream.source(), (together, port), (block, port))
    together.set_tag_propagation_policy(gr.TPP_ONE_TO_ONE)
    graph.connect(block, sink)
    qa.run_graph(graph)
    np.testing.assert_allclose(np.reshape(sink.data(), (-1, SIZE, 4)), FRAMES.symbols[2:8], atol=0.5)


def test_silence_jamming_and_mere_numbers_are_detected_as_they_come():
    y, h = pair_of(FRAMES)
    jammed, silent = 10 * np.array(noise(2, SIZE, 8)), FRAMES.noise_var**0.5 * np.array(noise(2, SIZE, 8))
    for received in ([*y[:2], *jammed, y[4], *silent, y[7]], noise(8, SIZE, 8)):
        block = xlmimo.mimo_detector(8, 4, "qpsk", "lmmse")
        assert len(qa.run(block, *streams_of([received, h], 8)).outputs[0].packets()) == 8 and not block.dropped()


def test_a_silent_frame_on_a_channel_that_holds_still_is_no_slip():
    h, x = FRAMES.h[0], FRAMES.symbols[:6].reshape(6, 4, 12, 4) * (np.arange(6) != 2)[:, None, None, None]
    y = np.einsum("kmn,fskn->fskm", h, x).reshape(6, SIZE, 8) + 0.03 * np.array(noise(6, SIZE, 8))
    block = xlmimo.mimo_detector(8, 4, "qpsk", "lmmse", 0.002)
    assert len(qa.run(block, *streams_of([y, FRAMES.channel.packets()[:1] * 6])).outputs[0].packets()) == 6


@pytest.mark.parametrize(("own", "stray"), [(61, 48), (12, 1), (1, 7), (-1, 500)])
def test_a_wrong_tag_with_a_stray_one_behind_it_costs_one_frame(own, stray):
    make, packets = TWO_INPUTS["mimo_detector"]
    y, h = streams_of(packets, 6)
    clean = qa.run(make(), y, h).outputs[0].packets()
    h.tags[2] = (2 * SIZE, "packet_len", own)
    assert which(make(), [y, with_tag(h, 2 * SIZE + 29, stray)], clean) == [0, 1, 3, 4, 5]


def test_the_transmitter_joins_packets_of_mixed_lengths_though_some_are_whole_frames():
    bits = RNG.integers(0, 2, (8 * BITS, 1), np.uint8)
    for edges in ([100, 100 + BITS, 3 * BITS], [50, 70, 100, 100 + BITS, 200 + BITS, 2 * BITS + 9, 3 * BITS + 5]):
        assert bursts(qa.tagged_stream(np.split(bits, edges))) == bursts(bits)


def bursts(bits, **options):
    block = xlmimo.ofdm_transmitter(FRAME)
    return [each.tobytes() for each in qa.run(block, bits, **options).outputs[0].packets()], block.dropped()


@pytest.mark.parametrize("max_items", [50, 10**7])
@pytest.mark.parametrize("frames_a_packet", [1, 2])
def test_the_transmitter_finds_its_place_after_a_packet_of_the_wrong_length(frames_a_packet, max_items):
    packets = list(RNG.integers(0, 2, (4, frames_a_packet * BITS, 1), np.uint8))
    clean, _ = bursts(np.concatenate(packets))
    lost = 2 * frames_a_packet - 1
    for tag_says_so in (True, False):
        stream = qa.tagged_stream([packets[0], packets[1][:-100], *packets[2:]])
        stream.tags = [(at, key, length if tag_says_so else len(packets[0])) for at, key, length in stream.tags]
        assert bursts(stream, max_items=max_items) == (clean[:lost] + clean[lost + 1 :], 1)
    longer = qa.tagged_stream([packets[0], np.pad(packets[1], ((0, 7), (0, 0))), *packets[2:]])
    assert bursts(longer, max_items=max_items) == (clean, 1)


@pytest.mark.parametrize("length", [BITS // 2, 100, BITS + 1, 3 * BITS // 2])
def test_the_transmitter_joins_packets_of_other_lengths(length):
    bits, graph, sink = RNG.integers(0, 2, 6 * BITS, np.uint8), gr.top_block(), blocks.vector_sink_c()
    tagger = blocks.stream_to_tagged_stream(1, 1, length, "packet_len")
    graph.connect(qa.Stream(bits).source(), tagger, xlmimo.ofdm_transmitter(FRAME), sink)
    qa.run_graph(graph)
    assert np.complex64(sink.data()).tobytes() == b"".join(bursts(bits)[0])
