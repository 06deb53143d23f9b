"""The uplink codebooks of TS 38.211 clause 6.3.1.5."""

import numpy as np

_ENTRIES = {"0": 0, "+": 1, "-": -1, "j": 1j, "J": -1j}
_PARTLY_COHERENT = "+000 0+00 00+0 000+ +0+0 +0-0 +0j0 +0J0 0+0+ 0+0- 0+0j 0+0J "
# By ports and layers: a word for each TPMI, which has the column of each layer.
_CODEBOOKS = {
    (1, 1): "+",
    (2, 1): "+0 0+ ++ +- +j +J",
    (2, 2): "+0/0+ ++/+- +j/+J",
    (4, 1): _PARTLY_COHERENT + "++++ ++jj ++-- ++JJ +j+j +jj- +j-J +jJ+ +-+- +-jJ +--+ +-Jj +J+J +Jj+ +J-j +JJ-",
    (4, 2): "+000/0+00 +000/00+0 +000/000+ 0+00/00+0 0+00/000+ 00+0/000+ +0+0/0+0J +0+0/0+0j +0J0/0+0+ +0J0/0+0- "
    "+0-0/0+0J +0-0/0+0j +0j0/0+0+ +0j0/0+0- ++++/++-- ++jj/++JJ +j+j/+j-J +jj-/+jJ+ +-+-/+--+ +-jJ/+-Jj +J+J/+J-j "
    "+Jj+/+JJ-",
    (4, 3): "+000/0+00/00+0 +0+0/0+00/000+ +0-0/0+00/000+ ++++/+-+-/++-- ++jj/+-jJ/++JJ +-+-/++++/+--+ +-jJ/++jj/+-Jj",
    (4, 4): "+000/0+00/00+0/000+ +0+0/+0-0/0+0+/0+0- +0j0/+0J0/0+0j/0+0J ++++/+-+-/++--/+--+ ++jj/+-jJ/++JJ/+-Jj",
}
_FOUR_PORTS_WITH_TRANSFORM_PRECODING = (
    _PARTLY_COHERENT + "+++- ++jj ++-+ ++JJ +j+j +jj+ +j-J +jJ- +-++ +-jJ +--- +-Jj +J+J +Jj- +J-j +JJ+"
)


def codebook_precoder(ports: int, layers: int, tpmi: int, transform_precoding: bool) -> np.ndarray:
    """W [port, layer]."""
    if (ports, layers) not in _CODEBOOKS:
        raise ValueError(
            f"no codebook has {layers} layers on antenna_ports = {ports}; a tpmi needs 1, 2 or 4 ports, "
            "and at least one for each layer (TS 38.211 clause 6.3.1.5)"
        )
    special = transform_precoding and ports == 4
    words = (_FOUR_PORTS_WITH_TRANSFORM_PRECODING if special else _CODEBOOKS[ports, layers]).split()
    if tpmi >= len(words):
        raise ValueError(
            f"tpmi is at most {len(words) - 1} for {layers} layers on {ports} ports (TS 38.211 clause 6.3.1.5), "
            f"not {tpmi}"
        )
    matrix = np.array([[_ENTRIES[entry] for entry in column] for column in words[tpmi].split("/")]).T
    return (matrix / np.sqrt(max(ports, np.count_nonzero(matrix)))).astype(np.complex64)
