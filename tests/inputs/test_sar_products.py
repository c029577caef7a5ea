"""Today's SAR products, laid out as their providers' documents and readers have them.

NISAR and CSLC follow opera-utils, EOPF follows xarray-eopf, Capella follows capella-reader, ICEYE its product
documentation, and Umbra EOReader.
"""

import json

import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio
import xarray

import rs_covgmm
from rs_covgmm.inputs.opening import open_scene
from rs_covgmm.simulate.scenes import CRS, through
from tests.providers import HYP3, S1, rtc, sentinel_1
from tests.support import SAR, error_px, read, refused, register, reproject, rewrite

NISAR = "NISAR_L2_PR_{}_010_164_A_035_4005_DHDH_A_20260120T134235_20260120T134312_X05010_N_F_J_001.h5"
CSLC = "OPERA_L2_CSLC-S1_T117-249424-IW2_20240615T170612Z_20240616T010203Z_S1A_VV_v1.1.h5"
DIVISOR = np.broadcast_to(np.linspace(400, 700, 320), (320, 320))


def amplitude(scenes):
    return read(scenes.sar)[0].clip(1).astype("f4") / 500


def write_hdf5(path, grid, axes, layers, identification):
    with netCDF4.Dataset(path, "w") as file:
        group, centres = file.createGroup(grid), through(SAR.stated, np.arange(320)[:, None] + (0.5, 0.5)).T
        for name, axis, values in zip(axes, "xy", centres, strict=True):
            group.createDimension(name, 320)
            variable = group.createVariable(name, "f8", (name,))
            variable.setncatts({"standard_name": f"projection_{axis}_coordinate", "units": "meters"})
            variable[:] = values
        group.createVariable("projection", "i4").setncatts({"spatial_ref": pyproj.CRS(CRS).to_wkt("WKT1_GDAL")})
        pair = group.createCompoundType(np.dtype([("r", "f4"), ("i", "f4")]), "complex64")
        for name, values in layers.items():
            is_complex = values.dtype.kind == "c"
            variable = group.createVariable(name, pair if is_complex else values.dtype, axes[::-1])
            variable.grid_mapping = "projection"
            variable[:] = values.view(pair.dtype) if is_complex else values
        for name, value in identification.items():
            file.createVariable(name, str)[...] = value
    return path


def with_phase(scenes):
    return (amplitude(scenes) * np.exp(2j * np.pi * np.random.default_rng(0).random((320, 320)))).astype("c8")


def nisar(kind):
    def write(scenes, home):
        power, mask = amplitude(scenes) ** 2, np.ones((320, 320), "u1")
        layers = {"HH": with_phase(scenes)} if kind == "GSLC" else {"HHHH": power, "HVHV": power / 5, "mask": mask}
        stated = {"/science/LSAR/identification/orbitPassDirection": "Ascending"}
        axes = "xCoordinates", "yCoordinates"
        return write_hdf5(home / NISAR.format(kind), f"science/LSAR/{kind}/grids/frequencyA", axes, layers, stated)

    return write


def cslc(scenes, home):
    stated = {"/identification/orbit_pass_direction": "Ascending"}
    return write_hdf5(home / CSLC, "data", ("x_coordinates", "y_coordinates"), {"VV": with_phase(scenes)}, stated)


def eopf(scenes, home, zarr_format=2, parts=("measurements", "conditions/gcp", "quality/calibration")):
    nodes, axes = np.linspace(0, 319, 12).round().astype(int), ("azimuth_time", "ground_range")
    pixels = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2) + 0.5
    lon, lat = reproject(through(SAR.stated, pixels), CRS, 4326).T.reshape(2, 12, 12)
    at = {"line": (axes[0], nodes), "pixel": (axes[1], nodes)}
    groups = {
        "measurements": xarray.Dataset({"grd": (axes, (amplitude(scenes) * DIVISOR).round().astype("u2"))}),
        "conditions/gcp": xarray.Dataset(
            {"longitude": (axes, lon), "latitude": (axes, lat), "height": (axes, 0 * lat)}, at
        ),
        "quality/calibration": xarray.Dataset({"sigma_nought": (axes, DIVISOR[nodes][:, nodes])}, at),
    }
    tree = {f"S01SIWGRD_20240627T051122_0025_A023_1A2B_069ABC_VV/{part}": groups[part] for part in parts}
    xarray.DataTree.from_dict(tree).to_zarr(
        path := home / f"{S1.replace('0615', '0627')}.zarr", zarr_format=zarr_format
    )
    return path


def write_counts(scenes, path, gain, **tags):
    with rasterio.open(rewrite(scenes.sar, path, (amplitude(scenes) * gain).round().astype("u2")[None]), "r+") as file:
        file.update_tags(**tags)
    return path


def capella(scenes, home):
    name = "CAPELLA_C13_SP_GEO_HH_20240101060000_20240101060030"
    stated = {"collect": {"platform": "capella-13", "image": {"scale_factor": 4e-4, "radiometry": "sigma_nought"}}}
    rewrite(scenes.optical, home / name / f"{name}_preview.tif")
    return write_counts(scenes, home / name / f"{name}.tif", 2500, TIFFTAG_IMAGEDESCRIPTION=json.dumps(stated)).parent


def iceye(scenes, home):
    path = write_counts(scenes, home / "ICEYE_X6_GRD_SM_153426_20240113T060946.tif", 1000)
    stated = "<polarization>HH</polarization><calibration_factor>1.0e-06</calibration_factor>"
    path.with_suffix(".xml").write_text(f"<Metadata>{stated}</Metadata>")
    return path


def umbra(scenes, home, day=18):
    name = f"2023-07-{day}-02-30-32_UMBRA-04"
    path = write_counts(scenes, home / f"{name}_GEC.tif", 10 * day)
    (home / f"{name}_METADATA.json").write_text(json.dumps({"collects": [{"polarizations": ["VV"]}]}))
    return path


@pytest.mark.parametrize(
    ("write", "names"),
    [
        (nisar("GCOV"), ["HH", "HV", "mask"]),
        (nisar("GSLC"), ["HH"]),
        (cslc, ["VV"]),
        (eopf, ["VV"]),
        (lambda *given: eopf(*given, zarr_format=3), ["VV"]),
        (capella, ["HH"]),
        (iceye, ["HH"]),
        (umbra, ["VV"]),
    ],
    ids=["GCOV", "GSLC", "CSLC", "EOPF", "EOPF in Zarr 3", "Capella", "ICEYE", "Umbra"],
)
def test_each_is_placed_by_its_own_georeferencing_and_named_by_its_polarisations(scenes, tmp_path, write, names):
    path = write(scenes, tmp_path)
    record = register(scenes.reference, path, tmp_path / "out")
    assert (record["target"]["kind"], record["offset"]["east_m"]) == ("sar", pytest.approx(113, abs=4))
    assert record["target"]["acquisition"]["time"]
    assert path.suffix != ".h5" or record["target"]["acquisition"]["direction"] == "ascending"
    (view,) = tmp_path.glob("out/*.vrt")
    assert error_px(view, SAR) < 0.4 and read(view).any()
    assert [layer.name for layer in open_scene(str(view)).layers] == names


def test_a_place_that_cannot_be_read_is_refused(scenes, tmp_path):
    unplaced = eopf(scenes, tmp_path, parts=["measurements"])
    assert "lacks the control points" in refused("register", scenes.reference, unplaced, "-o", tmp_path)
    with netCDF4.Dataset(path := tmp_path / "swath.h5", "w") as file:
        file.createDimension("a", 320), file.createDimension("b", 320), file.createDimension("c", 9)
        file.createVariable("image", "f4", ("a", "b"))[:] = amplitude(scenes)
        file.createVariable("/geolocationGrid/coordinateX", "f4", ("c", "a"))[:] = 1
    assert "is placed by geolocationGrid" in refused(
        "register", scenes.reference, f'HDF5:"{path}"://image', "-o", tmp_path
    )


def medians(archive):
    archive.write("report = false", "cube = true", targets='"archive"'), archive.run()
    cube = xarray.open_zarr(archive.home / "out/cube.zarr")
    return {name: each[:, 80:320, 80:320].load().median(("y", "x")).values for name, each in cube.items()}


def test_counts_with_a_calibration_join_the_same_quantity_of_the_same_wavelength(scenes, archive):
    home = archive.home / "archive"
    (measurement,) = sentinel_1(scenes, home).glob("measurement/*-vv-*")
    vectors = "".join(
        f"<calibrationVector><line>{line}</line><pixel>0 319</pixel>"
        "<sigmaNought>500 500</sigmaNought></calibrationVector>"
        for line in (0, 319)
    )
    (folder := measurement.parents[1] / "annotation/calibration").mkdir(parents=True)
    (folder / f"calibration-{measurement.stem}.xml").write_text(f"<calibration>{vectors}</calibration>")
    eopf(scenes, home), capella(scenes, home), iceye(scenes, home)
    for day, code in (("0709", "spuned"), ("0721", "gpuned")):
        rtc(HYP3.replace("0615", day).replace("gpuned", code), "ls_map", 1)(scenes, home)
    found = medians(archive)
    known = {name: each[np.isfinite(each)] for name, each in found.items()}
    assert [len(known[name]) for name in ("VV_c_sigma0", "VV_c_gamma0", "HH", "VH")] == [3, 1, 2, 1]
    assert known["VV_c_sigma0"] == pytest.approx(known["VV_c_gamma0"][0], rel=0.03)
    assert known["HH"] ** 2 == pytest.approx(known["VV_c_gamma0"][0], rel=0.03)


def test_counts_with_a_gain_of_their_own_share_no_variable(scenes, archive):
    for day in (18, 29):
        umbra(scenes, archive.home / "archive", day)
    assert [np.isfinite(each).sum() for each in medians(archive).values()] == [1, 1]
    assert rs_covgmm.stack(archive.home / "out").x.attrs["units"] == "metre"
