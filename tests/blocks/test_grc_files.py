"""Every GRC file is held to its block: arguments, defaults, setters, ports and help."""

import ast
import inspect
import re
from pathlib import Path

import pmt
import pytest
import yaml
from gnuradio import gr, xlmimo
from mako.template import Template
from support.choices import choices

FOLDER = Path(__file__).resolve().parents[2] / "grc"
FILES = {path.name.removeprefix("xlmimo_").split(".")[0]: path for path in sorted(FOLDER.glob("xlmimo_*.block.yml"))}
ITEM_BYTES = {"complex": 8, "float": 4, "int": 4, "short": 2, "byte": 1}
TEXT_TYPES = ("string", "file_open", "file_save")
# These need a file, a display or an address of their own to be built, and their own tests build them.
NOT_BUILT_HERE = {"capture_source", "capture_sink", "link_monitor", "cell_monitor", "panel_sink", "panel_source"}


class Description:
    """A GRC file with its default values, and the call that GRC would write for them."""

    def __init__(self, name):
        self.yaml = yaml.safe_load(FILES[name].read_text(encoding="utf-8"))
        self.block = getattr(xlmimo, name)
        self.parameters = {entry["id"]: entry for entry in self.yaml["parameters"]}
        self.code = {key: self._code(entry) for key, entry in self.parameters.items()}
        layout = {"id": "block", "gui_hint": lambda: "self.top_layout.addWidget(%s)"}
        self.make = Template(self.yaml["templates"]["make"]).render(**self.code | layout)
        (self.call,) = (
            node
            for node in ast.walk(ast.parse(self.make))
            if isinstance(node, ast.Call) and ast.unparse(node.func) == f"xlmimo.{name}"
        )

    @staticmethod
    def _code(entry):
        default = str(entry.get("default", entry.get("options", [""])[0]))
        return repr(default) if entry.get("dtype") in TEXT_TYPES else default

    def evaluate(self, code):
        frame = xlmimo.frame_preset("lab", code_rate=0.5)
        cell = xlmimo.Cell(xlmimo.Carrier(), [xlmimo.Grant(rnti=17921, num_prbs=4, mcs_index=4, layers=2)])
        return eval(code, {"xlmimo": xlmimo, "frame": frame, "cell": cell, "samp_rate": 1e6})

    def field(self, value):
        """The value of a port's or assert's field, which may be a ${ } expression."""
        if not str(value).startswith("${"):
            return value
        return eval(value[2:-1].strip(), {key: self.evaluate(code) for key, code in self.code.items() if code})


@pytest.fixture(params=FILES)
def grc(request):
    return Description(request.param)


def test_every_block_has_a_file():
    classes = {name: each for name in xlmimo.__all__ if inspect.isclass(each := getattr(xlmimo, name))}
    bases = gr.gateway.gateway_block, gr.hier_block2
    assert set(FILES) == {name for name, each in classes.items() if issubclass(each, bases)}


def test_the_call_names_every_argument(grc):
    assert grc.yaml["id"] == f"xlmimo_{grc.block.__name__}"
    arguments = [ast.unparse(each) for each in grc.call.args]
    keywords = {each.arg: each.value for each in grc.call.keywords}
    signature = inspect.signature(grc.block)
    assert set(signature.bind(*arguments, **keywords).arguments) == set(signature.parameters)


def test_defaults_agree(grc):
    defaults = inspect.signature(grc.block).parameters
    for keyword in grc.call.keywords:
        default = defaults[keyword.arg].default
        if keyword.arg in grc.parameters and isinstance(default, bool | int | float | str):
            assert grc.evaluate(ast.unparse(keyword.value)) == default, keyword.arg


def test_every_parameter_is_used_and_explained(grc):
    rest = yaml.safe_dump({key: grc.yaml.get(key) for key in ("templates", "inputs", "outputs")})
    help_text = grc.yaml["documentation"]
    for key, entry in grc.parameters.items():
        assert re.search(rf"\b{key}\b", rest), key
        assert entry.get("dtype") == "gui_hint" or entry["label"] in help_text, key
    for section in ("inputs", "outputs", "parameters"):
        assert not grc.yaml.get(section) or section.capitalize()[:-1] in help_text
    assert grc.yaml["category"].startswith("[XL-MIMO]")


def test_callbacks_are_the_setters(grc):
    setters = {name for name in dir(grc.block) if name.startswith("set_")}
    setters -= {name for base in grc.block.__mro__ if "xlmimo" not in base.__module__ for name in dir(base)}
    called = {re.search(r"set_\w+", line)[0] for line in grc.yaml["templates"].get("callbacks", [])}
    assert called == setters


@pytest.mark.parametrize(
    ("name", "parameter"),
    [
        ("mimo_detector", "algorithm"),
        ("iterative_decoder", "algorithm"),
        ("soft_detector", "algorithm"),
        ("uplink_receiver", "algorithm"),
        ("panel_detector", "algorithm"),
        ("mimo_channel", "channel"),
        ("simulated_source", "channel"),
        ("simulated_cell", "channel"),
    ],
)
def test_a_drop_down_offers_all_that_its_block_takes(name, parameter):
    grc = Description(name)
    (keyword,) = (each for each in grc.call.keywords if each.arg == parameter)

    def build(choice):
        keyword.value = ast.Constant(choice)
        return grc.evaluate(ast.unparse(grc.call))

    assert {option.strip("\"'") for option in grc.parameters[parameter]["options"]} == set(choices(build))


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(FILES) - NOT_BUILT_HERE))
def test_the_block_that_grc_builds_has_the_ports_that_it_draws(name):
    grc = Description(name)
    assert grc.yaml["asserts"]
    assert all(map(grc.field, grc.yaml["asserts"]))
    block = grc.evaluate(ast.unparse(grc.call))
    for line in grc.yaml["templates"].get("callbacks", []):
        eval("block." + Template(line).render(**grc.code), {"block": block})
    for side, signature in (("inputs", block.input_signature()), ("outputs", block.output_signature())):
        ports = grc.yaml.get(side, [])
        drawn = [
            ITEM_BYTES[grc.field(port["dtype"])] * grc.field(port.get("vlen", 1))
            for port in ports
            if port.get("domain", "stream") == "stream"
            for _ in range(grc.field(port.get("multiplicity", 1)))
        ]
        assert signature.min_streams() <= len(drawn) <= signature.max_streams()
        assert drawn == [signature.sizeof_stream_item(index) for index in range(len(drawn))]
        for port in ports:
            if port.get("domain") == "message":
                key = pmt.intern(port["id"])
                assert block.has_msg_port(key) or block.message_port_is_hier(key)
