"""The base class of hierarchical blocks."""

import weakref
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from gnuradio import gr
from gnuradio.gr.gateway import py_io_signature

from .framing import signature
from .lifetime import GraphOwned, adopt, members
from .packets import Port


class CompositeBlock(gr.hier_block2, GraphOwned):
    """A hierarchical block that stays alive, with its parts, as long as its flowgraph, and answers for them.

    An output may be left unconnected if the inner block behind it allows that.
    """

    def __init__(self, name: str, inputs: Sequence[Port], outputs: Sequence[Port]) -> None:
        # GNU Radio refuses a hierarchical block whose number of ports may vary.
        fixed = [signature([port._replace(optional=False) for port in ports]) for ports in (inputs, outputs)]
        gr.hier_block2.__init__(self, name, *(each.gr_io_signature() for each in fixed))
        self._out_sig = fixed[1]
        self._message_links: list[tuple[Any, ...]] = []
        weakref.finalize(self, _dismantle, self._impl, self._message_links).atexit = False

    def dropped(self) -> int:
        """How many frames, packets or messages were dropped."""
        return sum(block.dropped() for block in members(self))

    def error(self) -> Exception | None:
        """The error with which an inner block ended the flowgraph, if one did."""
        return next((error for block in members(self) if (error := block.error())), None)

    def out_sig(self) -> py_io_signature:
        return self._out_sig

    def connect(self, *points: Any) -> None:
        adopt(self, (point[0] if isinstance(point, tuple) else point for point in points))
        super().connect(*points)

    def msg_connect(self, source: Any, source_port: str, sink: Any, sink_port: str) -> None:
        adopt(self, (source, sink))
        super().msg_connect(source, source_port, sink, sink_port)
        self._message_links.append((source.to_basic_block(), source_port, sink.to_basic_block(), sink_port))

    def to_basic_block(self) -> Any:
        self._join_graph()
        return self._impl.to_basic_block()


def _dismantle(block: Any, message_links: list[tuple[Any, ...]]) -> None:
    """A message connection to its own port makes the C++ block own itself, and so keep its parts' buffers for ever."""
    for link in message_links:
        # For a hierarchical input, GNU Radio removes the link and then complains that the port is no output.
        with suppress(RuntimeError, ValueError):
            block.primitive_msg_disconnect(*link)
    block.disconnect_all()
