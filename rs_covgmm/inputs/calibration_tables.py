"""Sentinel-1's counts as sigma nought. Its divisor varies over the image, so no scale can state it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
from rasterio.enums import Resampling

from rs_covgmm._types import Array
from rs_covgmm.geometry.grid import Box
from rs_covgmm.inputs.pixels import open_layer
from rs_covgmm.inputs.scene import BandFile, CalibrationTable, Layer, Scene


def calibrated(scene: Scene) -> Scene:
    """The scene with each layer that has a calibration table read through it, as the amplitude of sigma nought."""

    def through_table(layer: Layer) -> Layer:
        if not (layer.calibration and (table := layer.calibration())):
            return layer
        opener, variable = partial(_open, layer, table), f"{layer.variable} calibrated"
        return replace(layer, dtype="float32", measure="sigma0", calibration=None, opener=opener, variable=variable)

    return replace(scene, layers=tuple(map(through_table, scene.layers)))


class _Calibrated:
    def __init__(self, counts: BandFile, table: CalibrationTable) -> None:
        self._counts, self._table, self.read_mask = counts, table, counts.read_mask

    def read(self, band: int, box: Box, shape: tuple[int, int] | None, resampling: Resampling) -> Array:
        counts, table = self._counts.read(band, box, shape, resampling), self._table
        x, y = (
            box.low[axis] + (np.arange(count) + 0.5) * box.size[axis] / count - 0.5
            for axis, count in enumerate(counts.shape[::-1])
        )
        across = np.array([np.interp(x, table.pixels, row) for row in table.divisors], np.float32)
        weights = np.array([np.interp(y, table.lines, row) for row in np.eye(len(table.lines))], np.float32)
        return counts / (weights.T @ across)


@contextmanager
def _open(layer: Layer, table: CalibrationTable) -> Iterator[BandFile]:
    with open_layer(layer) as counts:
        yield _Calibrated(counts, table)
