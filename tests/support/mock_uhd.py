"""Stands in for gnuradio.uhd, so that the USRP examples run with no radio and nothing looks for one."""

import importlib.util
import sys
from types import SimpleNamespace

import gnuradio
from gnuradio import blocks, gr


class TimeSpec(float):
    def get_real_secs(self):
        return float(self)


class _Radio(gr.hier_block2):
    """Notes each setting in `calls`. Its clock stands at 100 s."""

    def __init__(self, inputs, outputs):
        gr.hier_block2.__init__(self, "mock_usrp", *(gr.io_signature(count, count, 8) for count in (inputs, outputs)))
        self.calls = []

    def __getattr__(self, name):
        if name.startswith("set_"):
            return lambda *arguments: self.calls.append((name, *arguments))
        return super().__getattr__(name)

    def get_time_now(self):
        return TimeSpec(100)


def load_with_mock(script, monkeypatch, received=()):
    """Import a compiled example. Its source plays the qa streams `received`; its sink keeps what it is sent."""

    def usrp_source(address, stream):
        radio = _Radio(0, len(stream["channels"]))
        together = blocks.delay(8, 0)  # A radio's channels come from one block, so none ends before another begins.
        together.set_min_output_buffer(1 << 17)
        for channel in stream["channels"]:
            radio.connect(received[channel].source(), (together, channel), (radio, channel))
        return radio

    def usrp_sink(address, stream, length_tag):
        radio = _Radio(1, 0)
        radio.sent, radio.length_tag = blocks.vector_sink_c(), length_tag
        radio.connect(radio, radio.sent)
        return radio

    uhd = SimpleNamespace(usrp_source=usrp_source, usrp_sink=usrp_sink, stream_args=dict, time_spec=TimeSpec)
    monkeypatch.setitem(sys.modules, "gnuradio.uhd", uhd)
    monkeypatch.setattr(gnuradio, "uhd", uhd, raising=False)
    spec = importlib.util.spec_from_file_location(script.stem, script)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    assert getattr(module, "uhd", uhd) is uhd
    return module
