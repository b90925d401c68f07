"""The codes that a store keeps for a pair. The command line's parser needs them, so NumPy is not imported.

A store is a scan's saved output.
"""

from enum import IntEnum

NO_MORSE = 255  # the stored Morse difference of a pair without phases


class Status(IntEnum):
    """What became of a pair in a scan. The values are stored."""

    PENDING = 0
    COMPUTED = 1
    BELOW_FLOOR = 2  # screened out
    OUTSIDE_MODEL = 3  # the model can make the pair neither as lensed nor as unrelated events


# A pair may be screened out if both its C and its overlap are below this. It is a choice: a lower floor keeps
# more pairs that cannot matter, and costs time. docs/evidence/speed.md has what screening loses.
SCREENING_FLOOR = 1e-2
