"""`python -m gnuradio.xlmimo` is the xlmimo command."""

from .cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
