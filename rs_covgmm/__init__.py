"""Co-register optical and SAR satellite scenes.

The public API is what ``__all__`` lists; every submodule is private.

Pixel coordinates are GDAL's throughout: (x, y), with (0, 0) at the top-left corner of the first pixel, whose
centre is therefore (0.5, 0.5).
"""

import lazy_loader

# The names are in __init__.pyi. Each is loaded on first use, so that `--help` does not wait for NumPy and GDAL.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
