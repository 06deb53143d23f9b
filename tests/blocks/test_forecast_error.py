"""No input makes a block fail inside `forecast`, so this test alone builds a block on the private base class."""

import numpy as np
import pytest
from gnuradio.xlmimo import qa
from gnuradio.xlmimo.blocks.runtime.framing import FramedBlock
from gnuradio.xlmimo.blocks.runtime.packets import Port


def test_an_error_while_forecasting_ends_the_graph():
    class Broken(FramedBlock):
        def _pair(self, gatherers):
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        qa.run(Broken("broken", [Port(np.float32)], [Port(np.float32)]), qa.tagged_stream([np.ones(5)]), timeout=10)
