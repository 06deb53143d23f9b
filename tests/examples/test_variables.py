"""The frame and fault variables: what GRC evaluates on the canvas is what the program it writes builds."""

import re

import numpy as np
import pytest
from gnuradio import gr, xlmimo
from gnuradio.grc.core.platform import Platform
from support.choices import choices
from support.command import parsers
from support.grc import ROOT

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def variable():
    """Place a variable block and give its value, or raise the errors that GRC shows."""
    platform = Platform(version=gr.version(), prefs=gr.prefs())
    platform.build_library([str(ROOT / "grc"), *gr.prefs().get_string("grc", "global_blocks_path", "").split(":")])

    def place(kind, **settings):
        flowgraph = platform.make_flow_graph()
        block = flowgraph.new_block(f"variable_xlmimo_{kind}")
        for key, value in {"id": kind, **settings}.items():
            block.params[key].set_value(value)
        flowgraph.rewrite()
        block.validate()
        if not block.is_valid():
            raise ValueError(" ".join(block.get_error_messages()))
        flowgraph.get_variables()  # Sorts them by the names in their code, and fails on a loop.
        program = {"xlmimo": xlmimo, "self": type("Flowgraph", (), {})}
        exec(block.get_var_make(), program)
        assert flowgraph.namespace[kind] == program[kind]
        return program[kind]

    return place


@pytest.mark.parametrize("name", choices(xlmimo.frame_preset))
def test_each_preset_is_on_offer(variable, name):
    assert variable("frame", preset=name) == xlmimo.frame_preset(name)


def test_a_preset_takes_changes(variable):
    found = variable(
        "frame", preset_users=2, constellation="['qpsk', '64qam']", code_rate="2/3", changes="{'prefix': 8}"
    )
    assert found == xlmimo.frame_preset("lab", num_users=2, constellation=["qpsk", "64qam"], code_rate=2 / 3, prefix=8)


def test_fields_make_a_frame(variable):
    fields = {"num_users": 6, "fft_size": 128, "used_bins": 72, "pilot_bins": [-9, 9], "training_comb": 2}
    assert variable("frame", origin="fields", **fields) == xlmimo.Frame(prefix=16, **fields)


def test_fields_describe_other_peoples_frames_and_other_settings_outrank_them(variable):
    fields = {"num_users": 2, "zero_prefix": 7, "zero_suffix": 9, "training_covers": [[1, 1j], [1, -1j]]}
    fields |= {"training_every": 10, "pilot_bins": [5], "pilot_values": [[[1], [-1]], [[1j], [0]]]}
    assert variable("frame", origin="fields", **fields) == xlmimo.Frame(**fields)
    changes = {"pilot_values": [-1], "zero_suffix": 3}
    assert variable("frame", origin="fields", **fields, changes=changes) == xlmimo.Frame(**fields | changes)


@pytest.mark.parametrize("name", ["frame.toml", 'a frame\'s "name" ${x} %s \\n é.toml'])
def test_a_files_name_stays_text(variable, tmp_path, name):
    frame = xlmimo.frame_preset("lab", num_users=3, constellation="qpsk", code_rate=0.5)
    xlmimo.save_frame(frame, tmp_path / name)
    assert variable("frame", origin="file", path=tmp_path / name) == frame


def test_grc_shows_why_a_frame_is_wrong(variable):
    with pytest.raises(ValueError, match="Did you mean 'training_repeats'"):
        variable("frame", changes="{'training_repeat': 4}")


def test_the_nr_variables_make_a_carrier_a_grant_and_a_cell(variable, tmp_path):
    carrier = variable("carrier", subcarrier_spacing_khz=15, fft_size=768)
    grant = variable("grant", mapping_type="B", first_symbol=2, dmrs_ports=[2, 3], changes={"uci": {"ack_bits": 2}})
    assert (carrier, variable("carrier")) == (xlmimo.Carrier(15, 51, 768), xlmimo.Carrier())
    plain = xlmimo.Grant(rnti=17921, num_prbs=24, mcs_index=14)
    assert variable("grant") == plain
    assert grant == plain.replace(mapping_type="B", first_symbol=2, dmrs_ports=[2, 3], uci={"ack_bits": 2})
    xlmimo.save_cell(cell := xlmimo.Cell(carrier, [[], [grant]]), path := tmp_path / "a cell's ${x}.toml")
    assert variable("cell", origin="file", path=path) == cell
    with pytest.raises(ValueError, match=r"TS 38\.214 table 6\.1\.2\.1-1"):
        variable("grant", first_symbol=2)


def test_every_fault_is_on_offer_and_off_by_default(variable):
    def samples(faults):
        source = xlmimo.simulated_source(xlmimo.frame_preset("lab"), 2, num_frames=1, impairments=faults)
        return [each.data for each in xlmimo.qa.run(source).outputs[:2]]

    defaults, help_text = variable("impairments"), parsers("simulate")["simulate"].format_help()
    assert set(defaults) == set(re.findall(r"\w+", re.search(r"Names:([\w,\s]+)", help_text)[1]))
    # Some settings show only while the fault that they describe is on.
    on = {"noisy_antennas": [0], "clipped_antennas": [1], "tone_db": 0, "interference_db": 0, "gain_step_db": 3}
    for faults in ({}, on):
        np.testing.assert_array_equal(samples(defaults | faults), samples(faults))
    changes = {"dead_antennas": [3], "tone_db": 0.0, "user_offsets": [0.01, -0.01]}
    assert variable("impairments", **changes | {"dead_antennas": 3}) == defaults | changes
