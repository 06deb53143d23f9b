"""What a link does to a sequence at random, for the property tests."""

from gnuradio.xlmimo import qa
from numpy import delete, s_


def without(stream, start, stop):
    """The stream as a link that loses these items delivers it."""
    kept = [tag for tag in stream.tags if not start <= tag[0] < stop]
    tags = [(at if at < start else at - (stop - start), key, value) for at, key, value in kept]
    return qa.Stream(delete(stream.data, s_[start:stop], axis=0), tags)


def disordered(rng, items, share=0.1, faults=("drop", "repeat", "swap")):
    """The items, of which about this share meet each of the faults."""
    heard = []
    for item in items:
        fault = rng.choice(faults) if rng.random() < share * len(faults) else None
        heard += [] if fault == "drop" else [item, item] if fault == "repeat" else [item]
        if fault == "swap":
            heard[-2:] = heard[-2:][::-1]
    return heard
