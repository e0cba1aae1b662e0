"""Names for the kinds of array that pass between modules."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[Any]
type Indices = NDArray[np.integer[Any]]
type SparseArray = Any
"""One of SciPy's, which has no types."""
type Map = Callable[[Array], Array]
"""A linear map, known by its action alone."""
