"""Pickling work for a cluster, with the user's own modules inside it."""

import site
import sys
import sysconfig
from contextlib import ExitStack, suppress
from pathlib import Path
from types import ModuleType
from typing import Any


def with_own_modules(value: Any) -> bytes:
    """Pickle alone would only name them, and a worker may lack them or have imported an older copy."""
    import cloudpickle

    # A module that holds a lock or an open file cannot be pickled, but the workers may be able to import it.
    with suppress(Exception), ExitStack() as stack:
        for module in _own_modules():
            if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return cloudpickle.dumps(value)
    try:
        return cloudpickle.dumps(value)
    except Exception as error:
        raise RuntimeError(
            f"a detector cannot be sent to the cluster ({error}); install it as a module on every machine, "
            "and give it as MODULE:FUNCTION"
        ) from error


def _own_modules() -> list[ModuleType]:
    """The Python files imported from elsewhere than the standard library, an installed package or GNU Radio."""
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    installed = {Path(folder).resolve() for folder in folders}
    files = {
        module: Path(str(vars(module).get("__file__")))
        for name, module in list(sys.modules.items())
        if type(module) is ModuleType and module.__name__ == name
    }
    return [
        module
        for module, file in files.items()
        if file.suffix == ".py"
        and module.__name__.partition(".")[0] != "gnuradio"
        and installed.isdisjoint([*file.parents, *file.resolve().parents])
    ]
