"""The clicks of one gate."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

HERALD = 0
#: The signal detector. An array's detectors are 1, 2, ... from -x to +x.
SIGNAL = 1
#: The second detector behind a beam splitter, in a measurement of g2.
SPLIT = 2

#: Indices of modes, from -x.
Symbols = NDArray[np.uint8]


class Tags(NamedTuple):
    """Clicks in time order, counted from the start of the gate, with cable delays taken out."""

    times_ps: NDArray[np.int64]
    channels: NDArray[np.uint8]
