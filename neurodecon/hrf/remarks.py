"""What a fitted HRF's `status` can say beyond that it was fitted."""

from enum import IntEnum

WIDE_ERROR = 1.0  # seconds
LATE_PEAK = 10.0


class Remark(IntEnum):
    """Such series are fitted and usable. Where several codes apply, the lowest is given."""

    ON_BOUND = 7
    DISCONNECTED = 8
    LATE = 9
    UNCERTAIN = 10


MEANINGS = {
    Remark.ON_BOUND: "a parameter is on its bound, so the truth may lie beyond it",
    Remark.DISCONNECTED: "the network shares too little activity with the other regions, so "
    "timing can be compared only within it",
    Remark.LATE: f"the peak is later than {LATE_PEAK:g} s, the limit of the usual HRFs, and the "
    "prior may have pulled it earlier",
    Remark.UNCERTAIN: f"the data leave the time to peak uncertain by more than {WIDE_ERROR:g} s",
}
