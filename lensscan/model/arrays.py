"""Array types used in annotations."""

from typing import Any

from numpy.typing import NDArray

# NumPy's stubs widen the dtype in most arithmetic, so the element type is left open.
Array = NDArray[Any]
