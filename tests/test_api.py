"""The commands as functions, and images that are in memory."""

import dask.array
import numpy as np
import pytest
import rasterio
import rioxarray
from rasterio.io import MemoryFile

import rs_covgmm
from tests.support import OPTICAL, SAR, error_px, read, transform_of


@pytest.fixture(scope="module")
def arrays(scenes):
    reference, target = (
        rioxarray.open_rasterio(path, chunks={"x": 100, "y": 100}) for path in (scenes.reference, scenes.optical)
    )
    return reference, target, rs_covgmm.register(reference, target.isel(x=slice(16, None)).rename("cut"))


def test_xarray_goes_in_and_a_lazy_array_comes_out(scenes, arrays, tmp_path):
    reference, target, result = arrays
    aligned = result.resample(target, "cubic")
    assert isinstance(aligned.data, dask.array.Array)
    assert (aligned.rio.crs, aligned.rio.transform(), aligned.dims) == (
        reference.rio.crs,
        transform_of(scenes.reference),
        target.dims,
    )
    assert float(abs(aligned - reference).median(["x", "y"]).max()) < 2
    (written,) = rs_covgmm.apply(result, scenes.optical, tmp_path, resample="cubic")
    assert np.nanmax(np.abs(result.resample(scenes.optical, "cubic") - read(written))) <= 0.501


def test_a_result_of_arrays_is_written_whole_and_loads(arrays, tmp_path):
    result = arrays[2]
    result.write(tmp_path)
    assert read(tmp_path / "cut.vrt").shape == (3, 256, 240)
    loaded = rs_covgmm.load(tmp_path / "cut.json")
    assert loaded.to_dict()["model"] == result.to_dict()["model"]
    assert loaded.matches["residual_px"].to_numpy() == pytest.approx(result.matches["residual_px"].to_numpy())
    assert (result.tiles.crs, list(result.tiles["status"])) == (result.crs, ["ok"])
    assert "Registered cut" in loaded._repr_html_()


def test_open_datasets_and_a_dataset_of_variables_go_in(scenes, tmp_path):
    variables = rioxarray.open_rasterio(scenes.optical, band_as_variable=True)
    with (
        MemoryFile(scenes.reference.read_bytes()) as memory,
        memory.open() as reference,
        rasterio.open(scenes.optical) as target,
    ):
        results = [rs_covgmm.register(reference, given) for given in (target, variables)]
    for result, stem in zip(results, ("optical", "target"), strict=True):
        result.write(tmp_path, report=False)
        assert error_px(tmp_path / f"{stem}.vrt", OPTICAL) < 0.05


def test_refit_assess_and_run_batch_do_what_the_commands_do(scenes, registered, archive):
    refitted = rs_covgmm.refit(rs_covgmm.load(registered / "sar.gpkg"), model="affine")
    np.savetxt(
        archive.home / "points.csv", np.hstack(SAR.check_points()), delimiter=",", header="col,row,x,y", comments=""
    )
    assert refitted.to_dict()["model"]["kind"] == "affine"
    assert rs_covgmm.assess(refitted, archive.home / "points.csv")["after"]["rmse"] < 4
    archive.add("a.tif", scenes.optical)
    assert rs_covgmm.run_batch(archive.job, workers=1)[["scene", "verdict"]].to_numpy().tolist() == [
        ["a.tif", "registered"]
    ]


@pytest.mark.parametrize(
    "call",
    [
        lambda path: rs_covgmm.register(np.full((9, 9), "a"), path),
        lambda path: rs_covgmm.register(path, None),
        lambda path: rs_covgmm.register(path, path, {"model": "affine"}),
        lambda path: rs_covgmm.register(path, path, modle="affine"),
        lambda path: rs_covgmm.register(path, path, looks="four"),
        lambda path: rs_covgmm.register(path, path, target_mask=object()),
        lambda path: rs_covgmm.load(3),
        lambda path: rs_covgmm.apply({}, path, "out"),
    ],
)
def test_a_wrong_type_is_our_error_and_a_type_error(scenes, call):
    with pytest.raises(rs_covgmm.CovgmmError) as raised:
        call(scenes.optical)
    assert isinstance(raised.value, TypeError)
