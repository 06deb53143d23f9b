"""What the blocks that read an array's plain streams share: the stock block in front, and the radio's tags."""

from collections.abc import Sequence
from typing import Any

from gnuradio import blocks

from .buffers import buffer_items
from .composite import CompositeBlock
from .framing import FramedBlock
from .internals import has_ended
from .packets import Port, antenna_ports
from .tags import RX_RATE, RX_TIME, Tag, from_pmt


class AntennaBlock(FramedBlock):
    """Takes a plain stream of M-vectors from `front`."""

    front: Any
    gaps = 0

    @property
    def input_items(self) -> int:
        """What the buffer behind `front` holds."""
        return buffer_items(self._inputs[0].item_bytes)

    def _input_has_ended(self) -> bool:
        # A Python block cannot see that its input has ended, but it can see that a block it knows has.
        return has_ended(self.front) and self.front.nitems_written(0) == self.nitems_read(0)


class AntennaComposite(CompositeBlock):
    """An `AntennaBlock` behind the stock block that joins the antennas' streams. Even vectors pass through that."""

    def __init__(
        self, name: str, inner: AntennaBlock, num_antennas: int, vector_input: bool, outputs: Sequence[Port]
    ) -> None:
        inputs = antenna_ports(num_antennas, vector_input)
        super().__init__(name, inputs, outputs)
        self._reader = inner
        size = inputs[0].item_bytes
        # streams_to_vector copies item by item, which for one input is needlessly slow.
        inner.front = blocks.copy(size) if len(inputs) == 1 else blocks.streams_to_vector(size, len(inputs))
        inner.front.set_min_output_buffer(0, inner.input_items)
        for index in range(len(inputs)):
            self.connect((self, index), (inner.front, index))
        self.connect(inner.front, inner)
        for index in range(len(outputs)):
            self.connect((inner, index), (self, index))

    def gaps(self) -> int:
        """How often rx_time showed that samples were lost."""
        return self._reader.gaps

    def _terminate(self, outputs: Sequence[Port]) -> None:
        """Connect each inner output, for those that the user leaves out. These sinks are no audience."""
        inner = self._reader.gateway.to_basic_block()
        for index, port in enumerate(outputs):
            self.primitive_connect(inner, index, blocks.null_sink(port.item_bytes).to_basic_block(), 0)

    def _pass_messages(self, *ports: str) -> None:
        for port in ports:
            self.message_port_register_hier_out(port)
            self.msg_connect(self._reader, port, self, port)


def radio_tags(tags: list[Tag]) -> dict[int, dict[str, Any]]:
    """The first rx_time and rx_rate at each offset: a radio repeats them on every channel."""
    found: dict[int, dict[str, Any]] = {}
    for offset, key, value, _ in tags:
        if key in (RX_TIME, RX_RATE) and key not in found.setdefault(offset, {}):
            found[offset][key] = from_pmt(value)
    return found
