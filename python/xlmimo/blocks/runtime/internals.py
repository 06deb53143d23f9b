"""All that reaches under GNU Radio's block interface, and what happens on a release where that fails.

GNU Radio tells a Python block neither which flowgraph it is in, nor who reads it, nor whether a block has ended.

- `connect` calls `to_basic_block` on each endpoint, and from there `connect_call` reads that call's arguments off
  the stack. Wrapping `connect` instead would change GNU Radio for the whole process. Without this, blocks stay in
  memory until the process ends, and a flowgraph behind a Head block ends only when its buffers are full.
- `detail().done()` tells whether the scheduler has ended a block. Without it a Head block is as slow, and a receiver
  cannot search the last samples of a finite stream. A warning says so.
"""

import inspect
import logging
from collections.abc import Callable
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

from gnuradio import gr

# A block, and a stream's number or a message port's name.
Endpoint = tuple[Any, int | str]


class ConnectCall(NamedTuple):
    """A call of `connect`, `msg_connect` or one of their opposites."""

    graph: Any  # The top block or hierarchical block whose method it is.
    links: list[tuple[Endpoint, Endpoint]]  # Each writer with its reader.
    connects: bool
    of_streams: bool  # As against message ports.


def connect_call() -> ConnectCall | None:
    """The call that is asking for an endpoint at this moment, if there is one and it can be read."""
    caller = inspect.currentframe()
    while caller := caller and caller.f_back:
        if caller.f_globals.get("__name__") == gr.hier_block2.__module__ and "self" in caller.f_code.co_varnames:
            try:
                return _parsed(caller.f_locals)
            except (LookupError, AttributeError, TypeError):
                return None
    return None


def _parsed(variables: Any) -> ConnectCall:
    graph, method = variables["self"], variables["func"].__name__
    if of_streams := not method.startswith("msg_"):
        ends = [(point, 0) if hasattr(point, "to_basic_block") else point[:2] for point in variables["points"]]
    else:
        ends = [(variables[end], str(variables[end + "port"])) for end in ("src", "dst")]
    return ConnectCall(graph, list(pairwise(ends)), not method.endswith("disconnect"), of_streams)


def watch(block: Any) -> Callable[[], bool] | None:
    """A function that tells whether the block has ended in this run. None for one that cannot be watched."""
    try:
        return block.detail().done
    except (AttributeError, TypeError):
        return None


def has_ended(block: Any, if_unknown: bool = False) -> bool:
    """Whether the scheduler has ended a block of a running flowgraph, as against its being stopped from outside."""
    if done := watch(block):
        return bool(done())
    _warn_of_no_detail()
    return if_unknown


@cache
def _warn_of_no_detail() -> None:
    logging.getLogger("xlmimo").warning(
        f"GNU Radio {gr.version()} does not tell when a block has ended, so the last frame or slot of a finite stream "
        "may be lost; append a frame's length of zeros to the stream"
    )
