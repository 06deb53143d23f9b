"""The base class of every block: whole packets in and out, whatever the scheduler and the buffers do."""

import functools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pmt
from gnuradio import gr
from gnuradio.gr.gateway import py_io_signature

from ...phy.core.blas import ONE_BLAS_THREAD
from . import pairing
from .audience import Audience
from .backlog import BacklogFull
from .buffers import Outbox, buffer_items, view
from .gatherer import Gatherer, make_gatherer
from .internals import has_ended
from .lifetime import GraphOwned, readers
from .packets import MalformedPacket, Packet, Port
from .tags import Tag, to_pmt

_WORK_DONE, _WORK_CALLED_PRODUCE = -1, -2  # The scheduler takes these literals, not the members of gr's enum.
# With a backlog, a block works this long before the scheduler may wake its neighbours or stop it. Each change of
# thread costs the caches, so one frame a turn is slower.
_TURN_SECONDS = 0.04
_WARNINGS_ALWAYS_LOGGED = 10
_FLOOD_SECONDS = 0.002  # Messages that find no room gather this long, and leave the interpreter to other blocks.
_symbol = functools.cache(pmt.intern)  # For the names of ports, which are few.


def signature(ports: Sequence[Port]) -> py_io_signature:
    types = [(port.dtype, (port.vlen,)) for port in ports]
    return py_io_signature(sum(not port.optional for port in ports), len(ports), types)


def _count_ports(count_items: Callable[[int], int], most: int) -> int:
    """How many ports are connected: GNU Radio refuses to count the items of one that is not."""
    for port in range(most):
        try:
            count_items(port)
        except ValueError:
            return port
    return most


def _contained(method: Callable[[Any], bool]) -> Callable[[Any], bool]:
    """For `start` and `stop`, where an exception would abort the process or hang the flowgraph."""

    @functools.wraps(method)
    def guarded(block: "FramedBlock") -> bool:
        try:
            return method(block)
        except Exception as error:
            block._fail(error)
            return True
        finally:
            if method.__name__ == "stop":
                ONE_BLAS_THREAD.release(block)

    return guarded


class FramedBlock(gr.basic_block, GraphOwned):
    """A block that works on whole packets. Subclasses write `_process`, and call `_emit` and `_publish` from it.

    Input is read only once all output has left, so memory stays bounded behind a slow neighbour.
    """

    def __init_subclass__(cls) -> None:
        for name in {"start", "stop"} & vars(cls).keys():
            setattr(cls, name, _contained(vars(cls)[name]))

    def __init__(
        self, name: str, inputs: Sequence[Port], outputs: Sequence[Port], len_tag_key: str = "packet_len"
    ) -> None:
        if not isinstance(len_tag_key, str) or not len_tag_key:
            raise ValueError(
                f"len_tag_key must be the name of the length tag, such as 'packet_len', not {len_tag_key!r}"
            )
        gr.basic_block.__init__(self, name, signature(inputs), signature(outputs))
        self.set_tag_propagation_policy(gr.TPP_DONT)
        for index, port in enumerate(outputs):
            self.set_min_output_buffer(index, buffer_items(port.item_bytes, len(outputs)))
        self._inputs, self._len_tag_key = tuple(inputs), len_tag_key
        self._plain = any(not port.tagged and not port.packet_items for port in inputs)
        self._gatherers: list[Gatherer] = []
        self._next_set = pairing.next_set  # A block that can tell more from the data puts its own rule here.
        self._held: list[int] = []  # Items of each input that were read but not consumed.
        self._num_outputs = self._most_outputs = len(outputs)
        self._message_outputs: list[str] = []
        self._ready: list[Packet] | None = None
        self._job: Iterator[None] | None = None
        self._outbox = Outbox(self.gateway, outputs, len_tag_key)
        self._probe = 0
        self._audience = Audience()
        self._starved = self._finishing = self._unheard = False
        self._dropped, self._warnings, self._next_log_time = 0, 0, 0.0
        self._left_unsent = 0  # At a stop. They do not count if it starts again, as after lock().
        self._error: Exception | None = None
        self._log = gr.logger(name)

    def dropped(self) -> int:
        """How many frames, packets or messages were dropped."""
        return self._dropped + self._left_unsent

    def error(self) -> Exception | None:
        """The error with which this block ended the flowgraph, if it did."""
        return self._error

    # For subclasses.

    def _process(self, packets: list[Packet]) -> Iterator[None] | None:
        """Handle a packet from each connected input; none for a source. Raise MalformedPacket to drop them.

        Plain inputs give equally long views that last only for the call, with the tags of input 0.
        Long work can be a generator: the flowgraph may stop at each `yield`.
        """
        raise NotImplementedError

    def _pair(self, gatherers: Sequence[Gatherer]) -> list[Packet] | None:
        """Take the next packets for `_process` from the queues. Asked at least four times a second."""
        return self._next_set(gatherers, self._drop)

    def _idle(self) -> None:
        """Called just before the scheduler waits for input or, if there will be none, ends the block. May emit."""

    def _count_unsent(self) -> int:
        """How many messages the block has taken in and not yet sent on."""
        return 0

    def _emit(self, *packets: Packet | None) -> None:
        """Queue a packet, or None, for each output. The data may have any shape, and must not change afterwards."""
        self._outbox.put(packets[: self._num_outputs])

    def _finish(self) -> None:
        """End the stream once all that was emitted has left."""
        self._finishing = True

    def _drop(self, reason: str, count: int = 1) -> None:
        """Count a loss and log it."""
        self._dropped += count
        self._warn(f"dropped ({self._dropped} so far): {reason}")

    def _warn(self, text: str) -> None:
        """Log a warning; after the first few, at most one a second."""
        self._warnings += 1
        if self._warnings <= _WARNINGS_ALWAYS_LOGGED or time.monotonic() >= self._next_log_time:
            self._next_log_time = time.monotonic() + 1
            self._log.warn(text)

    def _ran_out(self) -> bool:
        """In `stop`: whether the input has ended, as against the flowgraph being stopped."""
        # The scheduler ends a sink without asking it first.
        return (self._starved or not self._num_outputs) and has_ended(self.gateway)

    def _connected(self, output: int) -> bool:
        return output < self._num_outputs

    def _add_message_output(self, port: str) -> None:
        self.message_port_register_out(pmt.intern(port))
        self._message_outputs.append(port)

    def _add_message_input(self, port: str, handler: Callable[[Any], None]) -> None:
        """`handler` gets each PMT in the block's own thread, and its exceptions count as those of `_process` do."""

        name = pmt.intern(port)

        def guarded(message: Any) -> None:
            # All that wait are taken here, as a call from GNU Radio costs several times as much as handling one.
            while message is not None:
                try:
                    handler(message)
                except BacklogFull as fault:
                    self._drop(str(fault), 1 + self._discard_waiting(name))
                except MalformedPacket as fault:
                    self._drop(str(fault))
                except Exception as error:
                    self._fail(error)
                message = self.gateway.delete_head_nowait(name)

        guarded.__name__ = f"_on_{port}"  # GNU Radio finds a handler by its name.
        setattr(self, guarded.__name__, guarded)
        self.message_port_register_in(name)
        self.set_msg_handler(name, guarded)

    def _handle_waiting(self, port: str) -> None:
        """Handle what is left on a message input: the word that a sender has finished can overtake its messages."""
        getattr(self, f"_on_{port}")(self.gateway.delete_head_nowait(pmt.intern(port)))

    def _discard_waiting(self, port: Any) -> int:
        """Empty a message input at once, and say of how many. The scheduler calls `work` only when it is empty."""
        time.sleep(_FLOOD_SECONDS)
        count = 0
        while self.gateway.delete_head_nowait(port) is not None:
            count += 1
        return count

    def _subscribed(self, port: str) -> bool:
        """Whether a message on this output would reach anyone."""
        return not pmt.is_null(self.gateway.message_subscribers(_symbol(port)))

    def _publish(self, port: str, message: Any) -> None:
        self.gateway.message_port_pub(_symbol(port), to_pmt(message))

    # For GNU Radio.

    def to_basic_block(self) -> Any:
        self._join_graph()
        return self.gateway.to_basic_block()

    @_contained
    def start(self) -> bool:
        ONE_BLAS_THREAD.acquire(self)
        ports = self._inputs[: _count_ports(self.gateway.nitems_read, len(self._inputs))]
        self._num_outputs = _count_ports(self.gateway.nitems_written, self._most_outputs)
        if len(ports) != len(self._gatherers):  # Otherwise carry on: lock() and unlock() stop and start a block too.
            self._gatherers = [make_gatherer(port, self._len_tag_key) for port in ports]
            self._held = [0] * len(ports)
        subscribed = filter(self._subscribed, self._message_outputs)
        self._audience = Audience(
            (reader for port in range(self._num_outputs) for reader in readers(self, port)),
            (reader for port in subscribed for reader in list(readers(self, port)) or [None]),
        )
        self._starved = self._finishing = self._unheard = False
        self._left_unsent = 0
        return True

    @_contained
    def stop(self) -> bool:
        self._audience = Audience()  # It holds the readers' buffers.
        if unsent := self._count_unsent():
            self._left_unsent = unsent
            self._log.warn(f"stopping with {unsent} PDUs that have not been sent")
        if self._ran_out() and self._error is None and not self._unheard:
            self._drop_leftovers()
        return True

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        needs = [0] * ninputs
        try:
            self._starved = noutput_items <= 1
            if self._starved:
                self._idle()
            if self._busy() or (self._starved and self._is_unheard()):
                return needs
            if self._plain:
                return [1] * ninputs
            # A block cannot wait for "any input", but the scheduler asks again with half the output each time it
            # cannot oblige. So offer the inputs in turn; the last offer, which may end the block, is the vital one.
            self._probe = index = (self._probe + 1) % ninputs
            if ninputs > 1 and (self._starved or pairing.is_full(self._gatherers[index])):
                index = pairing.awaited_input(self._gatherers)
            needs[index] = self._held[index] + 1
        except Exception as error:
            self._fail(error)
        return needs

    def handle_general_work(self, noutput_items: int, ninput_items: list[int], inputs: list, outputs: list) -> int:
        """In place of GNU Radio's own, which defines a class for every port in every call."""
        if self._error is None and not self._is_unheard():
            try:
                self._starved = False
                self._work(noutput_items, ninput_items, inputs, outputs)
            except Exception as error:
                self._fail(error)
        done = self._finishing and not self._outbox and self._job is None
        return _WORK_DONE if done or self._error or self._unheard else _WORK_CALLED_PRODUCE

    def _fail(self, error: Exception) -> None:
        self._error = self._error or error
        self._log.error(f"ending the flowgraph: {type(error).__name__}: {error}")

    @property
    def _gave_up(self) -> bool:
        return self._unheard or self._error is not None

    def _is_unheard(self) -> bool:
        """Whether to end because a reader has: at once if nobody else listens, and otherwise soon."""
        self._unheard = self._unheard or self._audience.has_left()
        if not self._unheard and self._audience.is_leaving():
            self._unheard = True
            self._log.warn("ending, as a block that reads this one has ended; its other readers get no more")
        return self._unheard

    def _busy(self) -> bool:
        """Whether there is something to do without more input."""
        if self._unheard or self._outbox or self._job or self._ready is not None or self._error or self._finishing:
            return True
        if self._gatherers and not self._plain:
            self._ready = self._pair(self._gatherers)
        return self._ready is not None

    def _work(self, room: int, counts: list[int], inputs: list, outputs: list) -> None:
        deadline = time.monotonic() + _TURN_SECONDS
        taken, written = list(self._held), [0] * len(outputs)
        if not self._busy():
            if self._plain:
                taken = [min(counts)] * len(counts)
                self._run(self._read_plain(inputs, taken[0]))
            elif inputs:
                taken = [self._gather(index, inputs[index], count) for index, count in enumerate(counts)]
            else:
                self._run([])
        while self._outbox.drain(outputs, room, written) and time.monotonic() < deadline:
            if self._job is not None:
                self._step()
            elif not self._finishing and self._busy() and (packets := self._ready) is not None:
                self._ready = None
                self._run(packets)
                del packets
            else:
                break
        for index, count in enumerate(taken):
            # The scheduler ends a sink as soon as any input is finished and empty, so leave an item while we need it.
            waiting = self._ready is not None or self._job is not None or bool(self._gatherers[index].queue)
            self._held[index] = int(not outputs and waiting and count > 0)
            if count > self._held[index]:
                self.gateway.consume(index, count - self._held[index])
        for index, count in enumerate(written):
            if count:
                self.gateway.produce(index, count)

    def _read_tags(self, index: int, start: int, stop: int) -> list[Tag]:
        first = self.gateway.nitems_read(index) + start
        tags = [
            Tag(tag.offset - first, str(tag.key), tag.value, tag.srcid)
            for tag in self.gateway.get_tags_in_range(index, first, first + stop - start)
        ]
        return sorted(tags, key=lambda tag: tag.offset)

    def _read_plain(self, inputs: list, count: int) -> list[Packet]:
        packets = [Packet(view(capsule, port, count)) for capsule, port in zip(inputs, self._inputs, strict=False)]
        packets[0].tags = self._read_tags(0, 0, count)
        return packets

    def _gather(self, index: int, capsule: Any, count: int) -> int:
        gatherer, start = self._gatherers[index], self._held[index]
        if count <= start or pairing.is_full(gatherer):
            return min(start, count)
        was_straying = gatherer.straying
        gatherer.push(view(capsule, self._inputs[index], count)[start:], self._read_tags(index, start, count))
        if gatherer.straying and not was_straying:  # They are counted at the next tag, which may never come.
            self._warn(f"input {index}: skipping items until a {self._len_tag_key} tag starts a packet")
        while gatherer.complaints:
            self._drop(f"input {index}: {gatherer.complaints.pop(0)}")
        return count

    def _run(self, packets: list[Packet]) -> None:
        try:
            self._job = self._process(packets)
        except MalformedPacket as fault:
            self._drop(str(fault))

    def _step(self) -> None:
        assert self._job is not None
        try:
            next(self._job)
        except StopIteration:
            self._job = None
        except MalformedPacket as fault:
            self._job = None
            self._drop(str(fault))

    def _drop_leftovers(self) -> None:
        """At the end of the stream. An input other than the first may repeat for ever, unless it numbers frames."""
        counts = [
            len(each.queue) + each.unfinished if index == 0 else sum(entry.frame_id is not None for entry in each.queue)
            for index, each in enumerate(self._gatherers)
        ]
        for _ in range(max(counts, default=0)):
            self._drop(
                f"the stream ended before a packet was whole or had its partner (length tag: {self._len_tag_key})"
            )
        self._gatherers = []
