"""A block's place in its flowgraph: which graph keeps it alive, and which blocks read it.

A block needs both, and GNU Radio tells it neither. The C++ half of a Python block holds no reference to the Python
half, and crashes at the start if that is gone. Python can see neither who owns the C++ half nor whether a buffer's
reader has ended. So a list of all blocks would keep their buffers for ever, and wrapping `connect` would change GNU
Radio for the whole process. What remains is that `connect` calls `to_basic_block` on each endpoint: from there,
`_connect_call` reads that call's arguments. If GNU Radio changes so that it cannot, blocks stay until the process
ends, and a flowgraph behind a Head block ends only when its buffers are full.
"""

import inspect
import weakref
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

from gnuradio import gr

_MEMBERS, _LINKS = "_xlmimo_blocks", "_xlmimo_links"
_UNOWNED: set[Any] = set()

# A block and a stream's number or a message port's name. None stands for the hierarchical block that holds the link.
Endpoint = tuple[Any, int | str]


class GraphOwned:
    """A block that the flowgraph it is connected in keeps alive."""

    _graph: Callable[[], Any] | None = None
    _outputs_read: frozenset[int] | None = None  # The ports that were ever connected, if that is known.

    def _join_graph(self) -> None:
        """Call from `to_basic_block`."""
        call = _connect_call()
        graph = call.get("self")
        if graph is not self and "points" in call:
            writers = [(point, 0) if hasattr(point, "to_basic_block") else point for point in call["points"][:-1]]
            self._outputs_read = (self._outputs_read or frozenset()) | {each[1] for each in writers if each[0] is self}
        if isinstance(graph, gr.top_block | GraphOwned):
            _note_links(graph, call.get("points", ()), getattr(call.get("func"), "__name__", "") == "connect")
            if "dstport" in call:
                ends = (call["src"], str(call["srcport"])), (call["dst"], str(call["dstport"]))
                _note_links(graph, ends, call["func"].__name__ == "msg_connect")
            if graph is not self:
                vars(graph).setdefault(_MEMBERS, {})[self] = None
                _UNOWNED.discard(self)
                self._graph = weakref.ref(graph)
        elif self._graph is None:
            # Someone else's hierarchical block may itself be collected while its flowgraph lives on.
            _UNOWNED.add(self)


def members(graph: Any) -> list[Any]:
    """Our blocks that were connected in a top block, or in one of our hierarchical blocks."""
    return list(vars(graph).get(_MEMBERS, ()))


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
            yield reader if hasattr(reader, "detail") else None


def _note_links(graph: Any, points: tuple[Any, ...], connected: bool) -> None:
    pairs = [(point, 0) if hasattr(point, "to_basic_block") else point for point in points]
    ends = [(None if pair[0] is graph else pair[0], pair[1]) for pair in pairs]
    for writer, reader in pairwise(ends):
        known = vars(graph).setdefault(_LINKS, {}).setdefault(writer, set())
        (known.add if connected else known.discard)(reader)


def _connect_call() -> dict[str, Any]:
    """The variables of the method of a flowgraph that is asking for an endpoint, if one is."""
    caller = inspect.currentframe()
    while caller := caller and caller.f_back:
        if caller.f_globals.get("__name__") == gr.hier_block2.__module__ and "self" in caller.f_code.co_varnames:
            return dict(caller.f_locals)
    return {}
