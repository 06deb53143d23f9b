"""What must last as long as a flowgraph does: its Python blocks, and the limit on BLAS threads."""

import inspect
import threading
from typing import Any

from gnuradio import gr
from threadpoolctl import threadpool_limits

_MEMBERS = "_xlmimo_blocks"
_UNOWNED: set[Any] = set()


class GraphOwned:
    """A block that the flowgraph it is connected in keeps alive.

    GNU Radio holds only the C++ half of a Python block, and crashes at the start if the Python half is gone.
    """

    _owned = False

    def _join_graph(self) -> None:
        """Call from `to_basic_block`, which `connect` calls on every endpoint without naming the graph."""
        caller = inspect.currentframe()
        while caller and not (
            caller.f_globals.get("__name__") == gr.hier_block2.__module__ and "self" in caller.f_code.co_varnames
        ):
            caller = caller.f_back
        graph = caller.f_locals["self"] if caller else None
        if graph is self:
            return
        if isinstance(graph, gr.top_block | GraphOwned):
            vars(graph).setdefault(_MEMBERS, {})[self] = None
            _UNOWNED.discard(self)
            self._owned = True
        elif not self._owned:
            # Someone else's hierarchical block may itself be collected while its flowgraph lives on.
            _UNOWNED.add(self)


def members(graph: Any) -> list[Any]:
    """Our blocks that were connected in a top block, or in one of our hierarchical blocks."""
    return list(vars(graph).get(_MEMBERS, ()))


class _BlasLimit:
    """Holds BLAS to one thread while any block runs: each block has a thread already, and the limit is per process."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders: set[int] = set()
        self._limit: Any = None

    def acquire(self, holder: object) -> None:
        with self._lock:
            if not self._holders:
                self._limit = threadpool_limits(1, user_api="blas")
            self._holders.add(id(holder))

    def release(self, holder: object) -> None:
        with self._lock:
            if self._holders == {id(holder)}:
                self._limit.restore_original_limits()
            self._holders.discard(id(holder))


ONE_BLAS_THREAD = _BlasLimit()
