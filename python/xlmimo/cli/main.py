"""The entry point: picks a subcommand, and turns its errors into one line."""

import argparse
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module

from .. import __version__
from .signals import Stopped, stopping_cleanly
from .values import flags_among, read_numbers_freely

# Each one's module, which has add_arguments(parser) and run(arguments) -> exit status, and its summary.
COMMANDS = {
    "demo": ("demo", "run a simulated uplink through the receiver's flowgraph"),
    "decode": ("decode.command", "decode a multi-antenna recording"),
    "inspect": ("inspect.command", "draw what is in a recording, and say why it may not decode"),
    "simulate": ("simulate.command", "write a simulated uplink as a SigMF recording"),
    "sweep": ("sweep", "measure error rates against SNR or iterations"),
    "examples": ("install.examples", "copy the example flowgraphs into a folder of yours"),
    "install-grc": ("install.install_grc", "make GNU Radio Companion find the blocks"),
    "compile": ("install.compile", "compile the kernels now, so that the first flowgraph starts at once"),
    "doctor": ("install.doctor", "check this installation, and name the remedy for each fault"),
}


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(prog="xlmimo", description="A multi-user MIMO OFDM uplink receiver.")
    parser.add_argument("--version", action="version", version=f"gr-xlmimo {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    try:
        for name, (home, summary) in COMMANDS.items():
            subparser = commands.add_parser(name, help=summary, description=summary[0].upper() + summary[1:] + ".")
            # Only the chosen one is imported: `doctor` must run where the others cannot load.
            if words[:1] == [name]:
                module = import_module(f".{home}", __package__)
                read_numbers_freely(subparser)
                module.add_arguments(subparser)
                subparser.set_defaults(run=module.run)
        arguments = parser.parse_args(["--help"] if words in ([], ["help"]) else words)
        arguments.given = flags_among(words, commands.choices[words[0]])
        with stopping_cleanly():
            return int(arguments.run(arguments))
    except Stopped as stopped:
        return _fail(f"stopped by {stopped.signal.name}", status=128 + stopped.signal)
    except KeyboardInterrupt:
        return _fail("interrupted", status=130)
    except ImportError as error:
        return _fail(f"{error}. Run `xlmimo doctor` for the remedy.")
    except MemoryError:
        return _fail("out of memory; use fewer antennas, users or subcarriers")
    except (ValueError, OSError, RuntimeError) as error:
        return _fail(str(error))


def _fail(message: str, status: int = 1) -> int:
    with suppress(OSError):  # The terminal may have gone.
        print(f"xlmimo: {message}", file=sys.stderr)
    return status
