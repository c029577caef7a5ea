"""Give each layer of a scene its own correction, from a result of ``--per-layer``."""

from dataclasses import replace

import numpy as np

from rs_covgmm._types import Array
from rs_covgmm.errors import CovgmmError
from rs_covgmm.formats.correction import Correction
from rs_covgmm.formats.record import LayerRecord, Record
from rs_covgmm.geometry.placement import Placement, lattice
from rs_covgmm.inputs.scene import Layer, Scene
from rs_covgmm.transforms.linear import Linear

_SHOWS = 0.5  # pixels at a corner, which is under 0.3 of RMS over the image


def layer_corrections(record: Record, scene: Scene) -> dict[int, Correction | None]:
    """Each layer's own correction, by the scene's band; None for one whose layer was rejected.

    Empty if the result has one correction for all.
    """
    whole = Correction.of(record)
    return {
        band: replace(whole, warp=Linear.from_matrix(layer.matrix)) if layer.matrix else None
        for band, layer in (_paired(record.layers, scene) if record.layers else {}).items()
    }


def layer_shifts(record: Record, scene: Scene, placement: Placement) -> dict[int, Array | None]:
    """The (x, y) pixels by which each band lies off the one that the result's own model is for.

    None for a band that was rejected, and for one that is rotated or scaled by more than a shift can stand for.
    """
    corners = lattice((0, 0), placement.size, 2)
    true = Correction.of(record).warp(placement.to_map(corners, record.crs))

    def shift(own: Correction) -> Array | None:
        shifts = placement.to_pixels(own.backward(true, record.crs), record.crs) - corners
        return shifts.mean(axis=0) if np.hypot(*(shifts - shifts.mean(axis=0)).T).max() < _SHOWS else None

    return {band: shift(own) if own else None for band, own in layer_corrections(record, scene).items()}


def has_rotated_layers(record: Record, scene: Scene, placement: Placement) -> bool:
    shifts = layer_shifts(record, scene, placement)
    return any(own and shifts[band] is None for band, own in layer_corrections(record, scene).items())


def _paired(measured: tuple[LayerRecord, ...], scene: Scene) -> dict[int, LayerRecord]:
    """Pair a scene's bands with a result's layers: by label, else by date, else by their order if nothing objects."""
    layers = {band: scene.layer(band) for band in scene.bands if scene.layer(band).role != "alpha"}
    labels = [layer.label for layer in layers.values()]
    by_label = {each.name: each for each in measured}
    if labels == [each.name for each in measured]:  # even if some are alike, as two scenes of one day are
        return dict(zip(layers, measured, strict=True))
    if len(by_label) == len(measured) and set(labels) <= by_label.keys():
        return {band: by_label[layer.label] for band, layer in layers.items()}
    if any(each.date for each in measured) and any(layer.date for layer in layers.values()):
        dated = {band: _of_date(measured, layer, scene.name) for band, layer in layers.items()}
        return {band: each for band, each in dated.items() if each}
    if len(layers) != len(measured):
        raise CovgmmError(
            f"{scene.name}: has {len(scene.layers)} bands, and the result {len(measured)} layers; give the target"
        )
    if len(by_label) == len(measured) and any(
        label in by_label and label != each.name for label, each in zip(labels, measured, strict=True)
    ):
        raise CovgmmError(f"{scene.name}: has the result's layers in another order, among others; give the target")
    return dict(zip(layers, measured, strict=True))


def _of_date(measured: tuple[LayerRecord, ...], layer: Layer, name: str) -> LayerRecord | None:
    """A layer's own record, or else the surest of its date. None for an undated layer that was not measured."""
    own = [each for each in measured if each.name == layer.label]
    same = own or [each for each in measured if layer.date and each.date == layer.date]
    if layer.date and not same:
        raise CovgmmError(f"{name}: has the date {layer.date}, which the result lacks; register it with the others")
    if len({each.matrix for each in own}) > 1:
        raise CovgmmError(f"{name}: the result has several layers called {layer.label}; give the target as it was")
    return min(same, key=lambda each: np.inf if each.uncertainty_px is None else each.uncertainty_px, default=None)
