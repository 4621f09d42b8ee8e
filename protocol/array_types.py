"""Names for the array types in signatures."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

FloatArray: TypeAlias = NDArray[np.float64]
IntArray: TypeAlias = NDArray[np.int64]
BoolArray: TypeAlias = NDArray[np.bool_]
ByteArray: TypeAlias = NDArray[np.uint8]
ComplexArray: TypeAlias = NDArray[np.complex64]

# The logarithm of how much likelier 0 is than 1, for each bit.
SoftBits: TypeAlias = NDArray[np.float32]
