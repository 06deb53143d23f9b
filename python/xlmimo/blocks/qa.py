"""Helpers for testing blocks: seeded tagged streams, and a flowgraph run that cannot hang.

frames = qa.make_frames(num_antennas=8, num_users=4, snr_db=20, seed=1)
ours = qa.run(xlmimo.mimo_detector(8, 4), frames.received, frames.channel)
symbols = ours.outputs[0].data
"""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pmt
from gnuradio import blocks, gr

from ..phy import checks
from ..phy.modulation.constellation import per_user
from ..sim.paths import complex_normal
from .runtime import arguments
from .runtime.lifetime import members, unplaced
from .runtime.tags import FRAME_ID, NOISE_VAR, from_pmt, read_pdu, to_pmt

__all__ = ["Frames", "Result", "Stream", "make_frames", "run", "run_graph", "tagged_stream"]

_STOCK_BLOCKS = {
    "complex64": (blocks.vector_source_c, blocks.vector_sink_c),
    "float32": (blocks.vector_source_f, blocks.vector_sink_f),
    "int32": (blocks.vector_source_i, blocks.vector_sink_i),
    "int16": (blocks.vector_source_s, blocks.vector_sink_s),
    "uint8": (blocks.vector_source_b, blocks.vector_sink_b),
}


@dataclass
class Stream:
    """Items [count, vector length], and tags as (offset, key, Python value)."""

    data: np.ndarray
    tags: list[tuple[int, str, Any]] = field(default_factory=list)

    def values(self, key: str) -> list[Any]:
        """The value of each tag with this key."""
        return [value for _, name, value in self.tags if name == key]

    def packets(self, len_tag_key: str = "packet_len") -> list[np.ndarray]:
        """The items of each packet."""
        return [self.data[at : at + length] for at, key, length in self.tags if key == len_tag_key]

    def source(self, repeat: bool = False) -> Any:
        """A stock vector source that plays this stream. Double precision becomes single."""
        data = np.asarray(self.data)
        name = {"c": "complex64", "f": "float32"}.get(data.dtype.kind, data.dtype.name)
        make = _STOCK_BLOCKS[checks.one_of("the type of a stream", name, _STOCK_BLOCKS)][0]
        tags = []
        for offset, key, value in self.tags:
            tags.append(gr.tag_t())
            tags[-1].offset, tags[-1].key, tags[-1].value = offset, pmt.intern(key), to_pmt(value)
        return make(data.ravel().tolist(), repeat, int(np.prod(data.shape[1:])), tags)


@dataclass
class Frames:
    """A detector's two input streams, and the truth behind them, with the frame as the first axis."""

    received: Stream
    channel: Stream
    y: np.ndarray  # [frame, K, S, M], as xlmimo.detect takes it
    h: np.ndarray  # [frame, K, M, N]
    noise_var: float
    symbols: np.ndarray  # [frame, S * K, N], as the detector block gives them
    bits: np.ndarray  # [frame, S * K, N * B], as the demapper block gives them


@dataclass
class Result:
    """What came out of each output, and the messages of each port asked for; a PDU as (metadata, bytes)."""

    outputs: list[Stream]
    messages: dict[str, list[Any]]


def tagged_stream(
    packets: Sequence[np.ndarray], tags: Sequence[Mapping[str, Any]] | None = None, len_tag_key: str = "packet_len"
) -> Stream:
    """Packets [items, vector length] end to end, each with a length tag and its own dictionary of other tags."""
    offset, found = 0, []
    for packet, own in zip(packets, tags or [{}] * len(packets), strict=True):
        found += [(offset, key, value) for key, value in {len_tag_key: len(packet), **own}.items()]
        offset += len(packet)
    return Stream(np.concatenate(list(packets)), found)


def make_frames(
    num_antennas: int,
    num_users: int,
    constellation: Any = "16qam",
    snr_db: float = 20.0,
    num_frames: int = 3,
    num_subcarriers: int = 12,
    num_symbols: int = 4,
    seed: int = 0,
    len_tag_key: str = "packet_len",
) -> Frames:
    """Random frames through Rayleigh channels whose columns have unit norm, so the noise variance is 1 / SNR."""
    num_antennas, num_users = arguments.num_antennas(num_antennas), arguments.num_users(num_users)
    grid = (
        checks.whole_number("num_frames", num_frames, 1),
        checks.whole_number("num_subcarriers", num_subcarriers, 1),
        checks.whole_number("num_symbols", num_symbols, 1),
    )
    noise_var = 10 ** (-checks.real_number("snr_db", snr_db, -300, 300) / 10)
    rng = np.random.default_rng(seed)

    def as_items(array: np.ndarray) -> np.ndarray:
        return array.swapaxes(1, 2).reshape(grid[0], grid[1] * grid[2], -1)

    users = per_user(constellation, num_users)
    bits = np.zeros((*grid, num_users, max(user.bits_per_symbol for user in users)), np.uint8)
    symbols = np.empty((*grid, num_users), np.complex64)
    for index, user in enumerate(users):
        own = rng.integers(0, 2, (*grid, user.bits_per_symbol), np.uint8)
        bits[..., index, : user.bits_per_symbol], symbols[..., index] = own, user.map(own)[..., 0]
    columns = complex_normal(rng, (*grid[:2], num_users, num_antennas))
    columns /= np.linalg.norm(columns, axis=-1, keepdims=True)
    y = symbols @ columns + np.float32(noise_var**0.5) * complex_normal(rng, (*grid, num_antennas))

    names = [{FRAME_ID: index} for index in range(grid[0])]
    received = tagged_stream(list(as_items(y)), names, len_tag_key)
    channel = tagged_stream(
        list(columns.reshape(grid[0], -1, num_antennas)),
        [{**name, NOISE_VAR: noise_var} for name in names],
        len_tag_key,
    )
    return Frames(received, channel, y, columns.swapaxes(2, 3), noise_var, as_items(symbols), as_items(bits))


def run_graph(graph: Any, timeout: float = 60.0, max_items: int = 10_000_000) -> None:
    """Run a top block to its end. Raise TimeoutError if it takes too long, or the error that one of our blocks kept."""
    # Blocks whose graph is unknown may be in this one, so an error that is new among them counts too.
    possible_members = [block for block in unplaced() if not block.error()]
    graph.start(max_items)
    waiter = threading.Thread(target=graph.wait, daemon=True)
    waiter.start()
    waiter.join(timeout)
    if waiter.is_alive():
        graph.stop()
        waiter.join(5)
        raise TimeoutError(f"the flowgraph had not ended after {timeout:g} s")
    for block in members(graph) + possible_members:
        if error := block.error():
            raise error


def run(
    block: Any,
    *inputs: Stream | np.ndarray,
    outputs: Sequence[Any] | None = None,
    messages: Sequence[str] = (),
    post: Mapping[str, Sequence[Any]] | None = None,
    timeout: float = 60.0,
    max_items: int = 10_000_000,
) -> Result:
    """Run a block between stock vector sources and sinks, as `run_graph` does.

    outputs: the NumPy type of each output to connect; a Python block's own, all of them, by default.
    messages: the message outputs to record.
    post: PMTs to send to each message input before the block is told that no more will come.
    max_items: the most that any block may produce in one call; a small number cuts the streams finely.
    """
    if outputs is None:
        if not hasattr(block, "out_sig"):
            raise ValueError("this block does not tell its output types: pass outputs=[numpy.complex64, ...]")
        outputs = [dtype.base for dtype in block.out_sig()]
    graph = gr.top_block()
    for index, stream in enumerate(inputs):
        graph.connect((stream if isinstance(stream, Stream) else Stream(stream)).source(), (block, index))
    sinks = []
    for index, dtype in enumerate(map(np.dtype, outputs)):
        width = block.output_signature().sizeof_stream_item(index) // dtype.itemsize
        sink = _STOCK_BLOCKS[checks.one_of("the type of an output", dtype.name, _STOCK_BLOCKS)][1](width)
        graph.connect((block, index), sink)
        sinks.append((sink, dtype, width))
    stores = {port: blocks.message_debug() for port in messages}
    for port, store in stores.items():
        graph.msg_connect(block, port, store, "store")
    if post is not None:
        for port, queue in post.items():
            for message in queue:
                block.to_basic_block()._post(pmt.intern(port), message)
        block.to_basic_block()._post(pmt.intern("system"), pmt.cons(pmt.intern("done"), pmt.from_long(1)))
    run_graph(graph, timeout, max_items)
    return Result([_recorded(*sink) for sink in sinks], {port: _stored(store) for port, store in stores.items()})


def _recorded(sink: Any, dtype: np.dtype, width: int) -> Stream:
    tags = [(tag.offset, str(tag.key), from_pmt(tag.value)) for tag in sink.tags()]
    return Stream(np.array(sink.data(), dtype).reshape(-1, width), tags)


def _stored(store: Any) -> list[Any]:
    found = [store.get_message(index) for index in range(store.num_messages())]
    # The store may have been told to finish just before its last messages were handled.
    while store.nmsgs(pmt.intern("store")):
        found.append(store.delete_head_nowait(pmt.intern("store")))
    return [
        read_pdu(each) if pmt.is_pair(each) and pmt.is_u8vector(pmt.cdr(each)) else from_pmt(each) for each in found
    ]
