"""Blend neighbouring pixels in the way that their quantity allows."""

from collections.abc import Callable

import numpy as np

from rs_covgmm._types import Array
from rs_covgmm.inputs.scene import NO_UNIT, Layer
from rs_covgmm.raster.classes import looks_like_classes
from rs_covgmm.settings import Resampling

Interpolate = Callable[[Array, Resampling], Array]
"""Takes a window of real values to the output's pixels."""

_UNMEASURED = (*NO_UNIT, "class", "classes")
_DEEPEST_RINGING = 0.25  # of the bilinear value: a kernel's lobe beside a bright target goes lower, and then under 0
_MOST_DB = 150.0
_WRAPPED = 2 * np.pi + 1e-3  # radians


def holds_codes(layer: Layer, values: Array, valid: Array) -> bool:
    """Whether a window is of classes or flags: as its layer says, or else as its values show."""
    is_measured = layer.quantity or layer.is_scaled or layer.nanometres or layer.unit.lower() not in _UNMEASURED
    if layer.is_coded or is_measured or values.dtype.kind == "c":
        return layer.is_coded
    return looks_like_classes(values, valid)


def blended(layer: Layer, stored: Array, method: Resampling, interpolate: Interpolate) -> Array:
    """Stored values, as floats. Backscatter is blended as power, and a phase that wraps as a direction."""
    if stored.dtype.kind == "c":
        return interpolate(stored.real, method) + 1j * interpolate(stored.imag, method)
    stored = stored.astype(np.result_type(stored.dtype, np.float32))
    if layer.quantity in (None, "reflectance"):
        return _keeping_sign(stored, method, interpolate)
    scale, offset = layer.scale or 1.0, layer.offset
    values = stored * scale + offset
    if layer.quantity == "phase":
        values = _phase(values, method, interpolate)
    elif layer.quantity == "db":
        values = 10 * np.log10(_power(as_power(values), method, interpolate) + np.float32(1e-30))
    elif values.min() < 0:  # noise has been subtracted from it, and its mean needs those values
        values = interpolate(values, method)
    elif layer.quantity == "amplitude":
        values = np.sqrt(_power(values * values, method, interpolate))
    else:
        values = _power(values, method, interpolate)
    return (values - offset) / scale


def as_power(decibels: Array) -> Array:
    return np.exp(np.clip(decibels, -_MOST_DB, _MOST_DB) * np.float32(np.log(10) / 10))


def _keeping_sign(values: Array, method: Resampling, interpolate: Interpolate) -> Array:
    """What is nowhere negative does not become so."""
    out = interpolate(values, method)
    if method in ("cubic", "lanczos") and out.min() < 0 <= values.min():
        return np.where(out < 0, interpolate(values, "bilinear"), out)
    return out


def _power(power: Array, method: Resampling, interpolate: Interpolate) -> Array:
    out = interpolate(power, method)
    if method not in ("cubic", "lanczos"):
        return np.maximum(out, power.min())
    smooth = interpolate(power, "bilinear")
    return np.where(out < _DEEPEST_RINGING * smooth, smooth, out)


def _phase(radians: Array, method: Resampling, interpolate: Interpolate) -> Array:
    """Interpolate a wrapped phase, from -π to π, or from 0 to 2π, as it came.

    One that spans more was unwrapped, whatever it is called.
    """
    if np.abs(radians).max() > _WRAPPED or np.ptp(radians) > _WRAPPED:
        return interpolate(radians, method)
    angle = np.arctan2(interpolate(np.sin(radians), method), interpolate(np.cos(radians), method))
    return angle % (2 * np.pi) if radians.min() >= 0 else angle
