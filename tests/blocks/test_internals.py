"""The blocks against GNU Radio's internals: those that one file of ours reads, and the scheduler's calls."""

import gc
import inspect
import re

import numpy as np
import pytest
from gnuradio import blocks, gr, xlmimo
from gnuradio.xlmimo import qa
from gnuradio.xlmimo.blocks.runtime.framing import FramedBlock
from gnuradio.xlmimo.blocks.runtime.packets import Port
from support.data_link import file_link

FRAME = xlmimo.frame_preset("lab", num_users=2, code_rate=0.5)


@pytest.fixture(params=["stack", "detail", "stack and detail"])
def missing(request, monkeypatch):
    """A release of GNU Radio in which these cannot be read."""
    if "stack" in request.param:
        monkeypatch.setattr(inspect, "currentframe", lambda: None)
    if "detail" in request.param:
        monkeypatch.delattr(gr.block, "detail")
    return request.param


@pytest.mark.slow
def test_a_recording_is_received_whole(missing):
    source = xlmimo.simulated_source(FRAME, 4, 25, num_frames=5, gap=FRAME.length, vector_output=True)
    sent = qa.run(source, messages=["payloads"])
    receiver = xlmimo.uplink_receiver(FRAME, 4, vector_input=True)
    heard = qa.run(receiver, sent.outputs[0], messages=["payloads"])
    payloads = [[bytes(data) for _, data in result.messages["payloads"]] for result in (sent, heard)]
    assert len(payloads[0]) == 10
    assert payloads[1] == payloads[0]


@pytest.mark.slow
def test_a_link_whose_blocks_have_no_names_runs_to_its_end(missing, tmp_path):
    data = np.random.default_rng(0).bytes(5000)
    (source := tmp_path / "sent").write_bytes(data)
    graph, _ = file_link(FRAME, [source] * 2, targets := [tmp_path / "0", tmp_path / "1"])
    gc.collect()
    qa.run_graph(graph)
    graph.disconnect_all()
    gc.collect()
    received = targets[0].read_bytes()
    may_lack = FRAME.payload_bytes(0) * ("detail" in missing)
    assert data.startswith(received) and len(received) >= len(data) - may_lack


def test_an_inner_blocks_error_is_still_raised(missing):
    def failing(y, h, noise_var, constellation):
        raise KeyError("mine")

    graph, source = gr.top_block(), xlmimo.simulated_source(FRAME, 4, 25, num_frames=3, vector_output=True)
    receiver = xlmimo.uplink_receiver(FRAME, 4, failing, vector_input=True)
    graph.connect(source, receiver, blocks.null_sink(receiver.output_signature().sizeof_stream_item(0)))
    with pytest.raises(Exception, match="mine"):
        qa.run_graph(graph)
    assert "mine" in str(receiver.error())


def test_no_other_file_reads_them(root):
    users = [file.name for file in root.glob("python/**/*.py") if re.search(r"\.detail\(|f_back", file.read_text())]
    assert users == ["internals.py"]


def test_an_error_while_forecasting_ends_the_graph():
    class Broken(FramedBlock):  # No input makes one of the public blocks fail there.
        def _pair(self, gatherers):
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        qa.run(Broken("broken", [Port(np.float32)], [Port(np.float32)]), qa.tagged_stream([np.ones(5)]), timeout=10)
