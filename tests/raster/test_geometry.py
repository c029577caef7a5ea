"""Seeded properties of the geometry: round trips, half pixels and changes of CRS."""

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rasterio.transform import Affine

from rs_covgmm.formats.correction import Correction, model_record, warp_of
from rs_covgmm.geometry.crs import LON_LAT, convert, local_projection, metres_per_unit
from rs_covgmm.geometry.georef import Georef, matrix_of
from rs_covgmm.geometry.grid import Box, Grid
from rs_covgmm.geometry.placement import Placement, lattice
from rs_covgmm.geometry.resample import Overview
from rs_covgmm.transforms.linear import Linear, similarity
from rs_covgmm.transforms.spline import Lattice, Spline
from rs_covgmm.transforms.warp import invert

POINTS = lattice((0, 0), (300, 200), 4)
shifts = st.tuples(st.floats(-50, 50), st.floats(-50, 50)).map(np.array)
linears = st.builds(Linear, st.builds(similarity, st.floats(-4, 4), st.floats(0.3, 3)), shifts)


@st.composite
def placements(draw):
    """Anywhere on Earth: in UTM, Mercator or degrees; turned, flipped, and with pixels that are not square."""
    place = np.array([[draw(st.floats(-180, 180) | st.just(179.999)), draw(st.floats(-78, 78))]])
    crs = draw(st.sampled_from([local_projection(*place[0]), LON_LAT]))
    metres = draw(st.floats(0.3, 60)) * np.array([1, draw(st.sampled_from([-1, 1, -1.5]))])
    part = similarity(draw(st.floats(-4, 4) | st.just(0))) * metres / (1e5 if crs == LON_LAT else 1)
    return Placement(Georef(crs, matrix_of(Linear(part, convert(place, LON_LAT, crs)[0]))), 300, 200)


@given(linears, linears)
def test_transforms_compose_and_invert(first, second):
    np.testing.assert_allclose((second @ first).inverse()(second(first(POINTS))), POINTS, atol=1e-8)


@given(linears, st.integers(0, 99))
def test_a_field_inverts_and_survives_being_stored(linear, seed):
    knots = Lattice.covering(np.zeros(2), np.array([300, 200]), 60)
    field = Spline(linear, knots, np.random.default_rng(seed).normal(0, linear.scale, (np.prod(knots.shape), 2)))
    np.testing.assert_allclose(invert(field, field(POINTS)), POINTS, atol=1e-6)
    to_map = Linear.from_matrix(Affine(10, 0, 5e5, 0, -10, 5e6))
    stored = warp_of(model_record("nonrigid", field, to_map))
    np.testing.assert_allclose(stored(to_map(POINTS)), to_map(field(POINTS)), atol=1e-5, rtol=0)


@given(placements())
def test_pixels_survive_a_trip_through_another_crs(placement):
    for crs in (LON_LAT, local_projection(*placement.to_map(POINTS, LON_LAT, near=0)[0])):
        np.testing.assert_allclose(placement.to_pixels(placement.to_map(POINTS, crs, near=0), crs), POINTS, atol=1e-4)


@given(placements())
def test_the_matching_grid_is_square_on_the_ground_and_holds_the_raster(placement):
    grid = Grid.over(placement, placement.pixel_metres)
    sides = np.abs(np.diag(grid.to_map.linear_part)) * metres_per_unit(grid.crs, placement.centre)
    assert sides == pytest.approx([placement.pixel_metres] * 2, rel=0.011)
    assert grid.locate(placement, POINTS).min() > -1e-5
    np.testing.assert_allclose(grid.pixels_of(placement, grid.locate(placement, POINTS)), POINTS, atol=1e-4)


@given(placements(), shifts)
def test_a_correction_made_in_another_crs_moves_the_same_ground(placement, shift):
    crs = local_projection(*placement.to_map(POINTS, LON_LAT, near=0)[0])
    georef = Correction(crs, Linear.scaling(1, shift), 0).georef(placement)
    moved = Placement(georef, 300, 200).to_map(POINTS, crs) - placement.to_map(POINTS, crs)
    assert georef.crs == placement.georef.crs
    assert np.abs(moved - shift).max() < 0.05 * placement.pixel_metres


@given(st.floats(-4, 4) | st.just(0), st.floats(0.3, 7) | st.sampled_from([1, 2, 3]), shifts, st.booleans())
def test_sampling_adds_no_half_pixel(angle, step, shift, bent):
    """The image's pixels hold their own coordinates."""
    linear = Linear.about(similarity(angle, step), np.full(2, 10), 200 + shift)

    def to_image(points):
        return linear(points) + bent * 1e-3 * points**2

    expected = to_image(lattice((0.5, 0.5), (19.5, 19.5), 20))
    rounding = step / 64 if cv2.getVersionMajor() < 5 else 0  # OpenCV 4 interpolates at 32nds of a pixel
    for axis, ramp in enumerate(np.meshgrid(*[np.arange(400, dtype="float32") + 0.5] * 2)):
        patch = Overview(ramp, np.zeros(2), 1).sample(to_image, (20, 20))
        np.testing.assert_allclose(patch.ravel(), expected[:, axis], atol=0.12 + rounding)
        assert abs((patch.ravel() - expected[:, axis]).mean()) < (0.08 if bent else 0.04) + rounding


@given(st.integers(1, 3000), st.integers(1, 3000), st.integers(128, 1000))
def test_tiles_cover_a_box_exactly_once(width, height, side):
    box = Box(np.array([-7.0, 3]), np.array([width - 7.0, height + 3]))
    tiles = [tile for row in box.split(side) for tile in row]
    assert sum(tile.area for tile in tiles) == box.area
    assert max(tile.size.max() for tile in tiles) <= side


def test_part_of_a_view_keeps_its_pixels_in_place():
    view = Overview(np.arange(80, dtype="float32").reshape(8, 10), np.array([100.0, 50.0]), 3.0)
    part = view.within(Box(np.array([107.0, 20.0]), np.array([116.0, 58.0])))
    assert np.array_equal(part.image, view.image[:3, 2:6])
    assert (part.box.low.tolist(), part.box.high.tolist()) == ([106, 50], [118, 59])
