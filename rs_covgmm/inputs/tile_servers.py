"""Pixels from an XYZ tile server. Tiles are kept in memory only.

GDAL's own reader repeats no request, and cannot tell what a server sent in place of a tile.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import product

import cv2
import numpy as np
from rasterio.enums import Resampling

from rs_covgmm._types import Array
from rs_covgmm.errors import CovgmmError, TransientError
from rs_covgmm.geometry.grid import Box
from rs_covgmm.storage.web import NotThereError, fetch, headers_for_gdal

_AT_ONCE = 4  # requests: providers ask for few
_KEPT = 2048  # tiles as they were sent, at some 50 kB each

Place = tuple[int, int]
"""A tile's column, and its row from the north."""


def download(template: str, zoom: int, places: list[Place]) -> list[bytes]:
    """The bytes of each tile; empty where the server has none."""
    ask = partial(_download, template, zoom, tuple(headers_for_gdal().items()))
    with ThreadPoolExecutor(_AT_ONCE) as threads:
        return list(threads.map(ask, places))


@lru_cache(maxsize=_KEPT)
def _download(template: str, zoom: int, headers: tuple[tuple[str, str], ...], place: Place) -> bytes:
    address = template
    for field, number in (("{z}", zoom), ("{x}", place[0]), ("{y}", place[1]), ("{-y}", 2**zoom - 1 - place[1])):
        address = address.replace(field, str(number))
    try:
        return fetch(address, partial(_checked, address), headers=dict(headers))
    except NotThereError:
        return b""


def _checked(address: str, content: bytes) -> bytes:
    if content and decoded(content) is None:
        raise TransientError(
            f"{address}: its server sends what is no picture; check the address, its key and its quota"
        )
    return content


@lru_cache(maxsize=64)
def decoded(content: bytes) -> Array | None:
    """(rows, columns, 3) in red, green and blue; black where it is transparent."""
    coded = np.frombuffer(content, np.uint8)
    picture = cv2.imdecode(coded, cv2.IMREAD_UNCHANGED) if content else None
    if picture is None:
        return None
    is_shown = picture[..., 3:] > 0 if picture.shape[2:] == (4,) else True
    return np.asarray(cv2.imdecode(coded, cv2.IMREAD_COLOR))[..., ::-1] * is_shown


@dataclass(frozen=True)
class TileServer:
    """A file of three bands, whose first pixel is that of the tile ``first``."""

    template: str
    zoom: int
    first: Place
    side: int

    @contextmanager
    def opened(self) -> Iterator["TileServer"]:
        yield self

    def read(self, band: int, box: Box, shape: tuple[int, int] | None, resampling: Resampling) -> Array:
        low, high = (box.low // self.side).astype(int), np.ceil(box.high / self.side).astype(int)
        cells = list(product(range(low[0], high[0]), range(low[1], high[1])))
        places = [(self.first[0] + column, self.first[1] + row) for column, row in cells]
        pixels = np.zeros(box.shape, np.uint8)
        for cell, content in zip(cells, download(self.template, self.zoom, places), strict=True):
            if (tile := decoded(content)) is None:
                continue
            if tile.shape[:2] != (self.side, self.side):
                raise CovgmmError(
                    f"{self.template}: has tiles of several sizes at zoom {self.zoom}; add another |zoom=N"
                )
            corner = np.array(cell) * self.side
            part = box & Box(corner, corner + self.side)
            pixels[part.moved(-box.low).slices] = tile[part.moved(-corner).slices][..., band - 1]
        return cv2.resize(pixels, shape[::-1], interpolation=cv2.INTER_AREA) if shape else pixels

    def read_mask(self, band: int, box: Box, shape: tuple[int, int] | None) -> Array:
        return np.ones(shape or box.shape, bool)
