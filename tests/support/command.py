"""The xlmimo command, in this process."""

import argparse
import io
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from unittest import mock

from gnuradio.xlmimo.cli.main import main
from matplotlib.figure import Figure


def xlmimo_says(*words):
    """Its exit status, and all that it printed."""
    with redirect_stdout(printed := io.StringIO()), redirect_stderr(printed):
        return main([str(word) for word in words]), printed.getvalue()


@contextmanager
def undrawn():
    """Drawing is slow. Gives a list of the figures, in whose place a blank one is saved."""
    figures = []

    def save(figure, *arguments, save=Figure.savefig, **options):
        figures.append(figure)
        save(Figure(figsize=(0.1, 0.1)), *arguments, **options)

    with mock.patch.object(Figure, "savefig", save):
        yield figures


def parsers(*command):
    """Each command's parser, caught just before it would parse. Only that of `command` need have its flags."""
    stop = mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit)
    with stop as parse_args, suppress(SystemExit):
        main(list(command))
    return parse_args.call_args.args[0]._actions[-1].choices
