"""Prints GRC's settings as JSON. GNU Radio's own interpreter runs this text, so it imports nothing of ours."""

import json
import os
import site
import sys

from gnuradio import gr


def folders_by_grc() -> tuple[str, list[str]]:
    """The folder for the user's own blocks, and all that GRC searches."""
    from gnuradio.grc.core.Config import Config

    config = Config(gr.version(), prefs=gr.prefs())
    return os.fspath(config.hier_block_lib_dir), list(map(os.fspath, config.block_paths))


def folders_by_convention() -> tuple[str, list[str]]:
    """The same from the environment and the preferences, which outlast changes to GRC's insides."""
    old = os.path.expanduser("~/.grc_gnuradio")
    new = os.fspath(gr.paths.persistent()) if hasattr(gr, "paths") else old
    own = os.environ.get("GRC_HIER_PATH") or (old if os.path.exists(old) and not os.path.exists(new) else new)
    preferred = [gr.prefs().get_string("grc", key, "") for key in ("local_blocks_path", "global_blocks_path")]
    lists = [own, os.environ.get("GRC_BLOCKS_PATH", ""), *preferred, f"{gr.prefix()}/share/gnuradio/grc/blocks"]
    found = [os.path.normpath(path) for paths in lists for path in paths.split(os.pathsep) if os.path.exists(path)]
    return own, list(dict.fromkeys(found))


if __name__ == "__main__":
    try:
        folders = folders_by_grc()
    except Exception:  # Config is private to GRC, and may change in any way.
        folders = folders_by_convention()
    user_site = site.getusersitepackages() if site.ENABLE_USER_SITE else None
    print(json.dumps([*folders, user_site, sys.path, gr.prefs().get_string("grc", "xterm_executable", "xterm")]))
