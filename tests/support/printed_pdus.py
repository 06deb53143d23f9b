"""What Message Debug prints in an example that runs until it is stopped."""

import re
import threading


def read_payloads(process, count, timeout=240):
    """Read until `count` payloads have been printed; then the flowgraph must stop cleanly when asked."""
    watchdog, printed = threading.Timer(timeout, process.kill), ""
    watchdog.start()
    try:
        while printed.count("crc_ok") < count and (line := process.stdout.readline()):
            printed += line
        process.terminate()
        assert process.wait() == 0, printed
    finally:
        watchdog.cancel()
        process.kill()
    return printed


def values(printed, key):
    return re.findall(rf"\({key} \. ([^)]*)\)", printed)
