"""Array aliases whose names carry their shapes."""

from collections.abc import Callable
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Points: TypeAlias = Array
"""(N, 2): x before y."""
Frames: TypeAlias = Array
"""(N, 2, 3): two shape columns, then the centre."""
Image: TypeAlias = Array
"""(rows, columns) float32, NaN where there is no data."""
PointMap: TypeAlias = Callable[[Points], Points]


Dataset: TypeAlias = Any
"""An open rasterio dataset."""
