"""A block's place in its flowgraph: which graph keeps it alive, and which blocks read it.

The C++ half of a Python block holds no reference to the Python half, and crashes at the start if that is gone. A list
of all blocks would keep their buffers for ever, so each block is kept by the graph that connects it.
"""

import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from gnuradio import gr

from .internals import ConnectCall, Endpoint, connect_call

_MEMBERS, _LINKS = "_xlmimo_blocks", "_xlmimo_links"
_UNOWNED: dict[Any, bool] = {}  # With whether any call that connected the block could be read.


class GraphOwned:
    """A block that the flowgraph it is connected in keeps alive."""

    _graph: Callable[[], Any] | None = None
    _outputs_read: frozenset[int] | None = None  # The ports that were ever connected, if that is known.

    def _join_graph(self) -> None:
        """Call from `to_basic_block`."""
        call = connect_call()
        if call and call.of_streams and call.graph is not self:
            ports = {int(port) for (writer, port), _ in call.links if writer is self}
            self._outputs_read = (self._outputs_read or frozenset()) | ports
        if call and isinstance(call.graph, gr.top_block | GraphOwned):
            _note_links(call)
            adopt(call.graph, [self])
        elif self._graph is None:
            # Someone else's hierarchical block may itself be collected while its flowgraph lives on.
            _UNOWNED[self] = bool(call) or _UNOWNED.get(self, False)


def adopt(graph: Any, blocks: Iterable[Any]) -> None:
    """Make the graph keep those of the blocks that are ours."""
    for block in blocks:
        if isinstance(block, GraphOwned) and block is not graph:
            vars(graph).setdefault(_MEMBERS, {})[block] = None
            _UNOWNED.pop(block, None)
            block._graph = weakref.ref(graph)


def members(graph: Any) -> list[Any]:
    """Our blocks that are known to be in a top block, or in one of our hierarchical blocks."""
    return list(vars(graph).get(_MEMBERS, ()))


def unplaced() -> list[Any]:
    """Our blocks that may be in any graph, as the calls that connected them could not be read."""
    return [block for block, was_read in list(_UNOWNED.items()) if not was_read]


def readers(block: GraphOwned, port: int | str) -> Iterator[Any]:
    """The blocks that read an output, seen through our hierarchical blocks; None for any that cannot be told."""
    graph = block._graph() if block._graph else None
    return iter([None]) if graph is None else _readers_in(graph, (block, port))


def _readers_in(graph: Any, writer: Endpoint) -> Iterator[Any]:
    for reader, port in vars(graph).get(_LINKS, {}).get(writer, ()):
        if reader is None:
            yield from readers(graph, port)
        elif isinstance(reader, gr.hier_block2) and isinstance(reader, GraphOwned):
            yield from _readers_in(reader, (None, port))
        else:
            yield reader


def _note_links(call: ConnectCall) -> None:
    for link in call.links:
        # None stands for the hierarchical block itself, which must not refer to itself if it is to be collected.
        writer, reader = ((None if block is call.graph else block, port) for block, port in link)
        known = vars(call.graph).setdefault(_LINKS, {}).setdefault(writer, set())
        (known.add if call.connects else known.discard)(reader)
