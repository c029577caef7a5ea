"""Random layers go in by every way, and come out by every way meaning what they did."""

import warnings
from dataclasses import dataclass
from xml.etree import ElementTree as xml

import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio.transform import Affine

import rs_covgmm
from rs_covgmm.formats.reading import read_record
from rs_covgmm.inputs.opening import open_scene
from rs_covgmm.inputs.spool import Spool
from rs_covgmm.inputs.stac_fields import Asset
from rs_covgmm.settings import ApplySettings
from rs_covgmm.simulate.scenes import CRS
from rs_covgmm.storage.guard import Guard
from rs_covgmm.writeback.corrected_files import admit_all, write_corrected
from rs_covgmm.writeback.gate import Gate
from tests.support import SAR

SIDE = 32
PLACE = SAR.stated * Affine.translation(100, 100)
DATES = ("2024-06-15", "2024-01-02T10:30:00")
HOLE = np.s_[10:20, 10:20]
FILLS = {"uint8": (0, 255), "int16": (0, -9999), "uint16": (0, 65535), "float32": (-9999, np.nan)}


@dataclass(frozen=True)
class Variable:
    name: str
    dtype: str
    nodata: float | None
    scale: float
    offset: float
    unit: str
    is_flags: bool

    def pixels(self, date=0):
        """Two values in stripes, of which interpolation makes others. One is 0 wherever that is not the fill."""
        low = 8 if self.nodata == 0 else 0
        values = np.where(np.indices((SIDE, SIDE))[1] // 3 % 2, low, 100 + 20 * date).astype(self.dtype)
        if self.nodata is not None:
            values[HOLE] = self.nodata
        return values


@st.composite
def variables(draw):
    found = []
    for name in draw(
        st.lists(st.sampled_from(["alpha1", "delta", "kappa", "zeta"]), min_size=1, max_size=3, unique=True)
    ):
        dtype = draw(st.sampled_from(sorted(FILLS)))
        nodata = draw(st.sampled_from([None, *FILLS[dtype]]))
        if dtype != "float32" and draw(st.booleans()):
            found.append(Variable(name, dtype, nodata, 1, 0, "", True))
        else:
            scale, offset = draw(st.sampled_from([(1, 0), (1e-4, -0.1), (0.5, 0)]))
            found.append(Variable(name, dtype, nodata, scale, offset, draw(st.sampled_from(["", "K", "m s-1"])), False))
    return found


def bare_file(path, variable, driver="GTiff"):
    """It states nothing of what its values mean."""
    path.parent.mkdir(exist_ok=True)
    with rasterio.open(path, "w", driver, SIDE, SIDE, 1, CRS, PLACE, variable.dtype) as sink:
        sink.write(variable.pixels(), 1)
    return str(path)


def element(parent, tag, text=None, **attributes):
    (child := xml.SubElement(parent, tag, attributes)).text = None if text is None else str(text)
    return child


def as_vrt(listed, home):
    root = xml.Element("VRTDataset", rasterXSize=str(SIDE), rasterYSize=str(SIDE))
    element(root, "SRS", CRS), element(root, "GeoTransform", str(PLACE.to_gdal())[1:-1])
    for number, each in enumerate(listed, 1):
        kind = {"uint8": "Byte", "uint16": "UInt16"}.get(each.dtype, each.dtype.capitalize())
        band = element(root, "VRTRasterBand", dataType=kind, band=str(number))
        stated = {"Description": each.name, "NoDataValue": each.nodata, "Scale": each.scale, "Offset": each.offset}
        for tag, value in (stated | {"UnitType": each.unit}).items():
            if value is not None:
                element(band, tag, value)
        if each.is_flags:
            element(element(band, "Metadata"), "MDI", "{4,32,64}", key="flag_masks")
        element(element(band, "SimpleSource"), "SourceFilename", bare_file(home / f"{number}.tif", each))
    (home / "in.vrt").write_bytes(xml.tostring(root))
    return str(home / "in.vrt"), [(each, None) for each in listed]


def as_dimap(listed, home):
    root = xml.Element("Dimap_Document")
    element(root, "METADATA_PROFILE", "BEAM-DATAMODEL-V1")
    for each in listed:
        bare_file(home / f"in.data/{each.name}.img", each, "ENVI")
        element(element(root, "Data_File"), "DATA_FILE_PATH", href=f"in.data/{each.name}.hdr")
        info = element(root, "Spectral_Band_Info")
        stated = {"BAND_NAME": each.name, "PHYSICAL_UNIT": each.unit, "FLAG_CODING_NAME": "bits" * each.is_flags}
        stated |= {"SCALING_FACTOR": each.scale, "SCALING_OFFSET": each.offset, "NO_DATA_VALUE": each.nodata or 0}
        for tag, value in (stated | {"NO_DATA_VALUE_USED": str(each.nodata is not None).lower()}).items():
            element(info, tag, value)
    (home / "in.dim").write_bytes(xml.tostring(root))
    return str(home / "in.dim"), [(each, None) for each in listed]


def as_asset(listed, home):
    each = listed[0]
    band = {"scale": each.scale, "offset": each.offset, "unit": each.unit}
    band |= {} if each.nodata is None else {"nodata": "nan" if np.isnan(each.nodata) else each.nodata}
    band |= {"classification:bitfields": [{"offset": 2, "length": 1}]} if each.is_flags else {}
    return Asset(bare_file(home / "in.tif", each), each.name, {"raster:bands": [band]}, {}), [(each, None)]


def dataset(listed):
    centres = np.arange(SIDE) + 0.5
    found = xarray.Dataset(
        coords={"time": np.array(DATES, "M8[ns]"), "y": PLACE.f + PLACE.e * centres, "x": PLACE.c + PLACE.a * centres}
    )
    for each in listed:
        stated = {"scale_factor": float(each.scale), "add_offset": float(each.offset), "units": each.unit}
        stated |= {} if each.nodata is None else {"_FillValue": np.dtype(each.dtype).type(each.nodata)}
        stated |= {"flag_masks": [4, 32, 64]} if each.is_flags else {}
        found[each.name] = ("time", "y", "x"), np.stack([each.pixels(date) for date in range(2)]), stated
    return found.rio.write_crs(CRS), [(each, date) for each in listed for date in range(2)]


def stored(name, **options):
    def write(listed, home):
        # xarray gives floats a fill value of NaN; and Zarr lists its variables by name.
        listed = [each for each in listed if each.nodata is not None or each.dtype != "float32"] or [RED]
        cube, layers = dataset(sorted(listed, key=lambda each: each.name))
        (cube.to_netcdf if name.endswith(".nc") else cube.to_zarr)(home / name, **options)
        return str(home / name), layers

    return write


RED = Variable("red", "uint16", 0, 1e-4, -0.1, "1", False)
WAYS_IN = {
    "vrt": as_vrt,
    "dimap": as_dimap,
    "stac": as_asset,
    "netcdf": stored("in.nc"),
    "zarr 2": stored("in.zarr", zarr_format=2),
    "zarr 3": stored("in.zarr", zarr_format=3, consolidated=False),
    "xarray": lambda listed, home: dataset(listed),
}
WAYS_OUT = (
    ApplySettings(),
    ApplySettings(format="gtiff"),
    ApplySettings(format="cog"),
    ApplySettings(tiles=True, format="gtiff"),
    ApplySettings(resample="cubic", grid="own"),
    ApplySettings(resample="bilinear", grid="own", format="cog"),
)


def check_values(values, variable, date, is_resampled):
    """``values`` are masked where the output says that they are fill."""
    source = variable.pixels(date or 0)
    data = np.unique(np.delete(source, HOLE[0], axis=0)).astype(float)
    assert data.min() - 25 <= values.min() <= data.min() and data.max() <= values.max() <= data.max() + 25
    if variable.is_flags or not is_resampled:
        assert set(values.compressed()) == set(data)
    else:
        is_known_to_measure = variable.unit or (variable.scale, variable.offset) != (1, 0)  # or else, classes
        assert (len(set(values.compressed())) > 2) == bool(is_known_to_measure)
    assert values.count() == pytest.approx(SIDE**2 - 100 * (variable.nodata is not None), abs=12 * is_resampled)


def check_file(path, layers, is_resampled, warned):
    with rasterio.open(path) as written:
        assert written.descriptions == tuple(
            f"{each.name} {DATES[date]}" if date is not None else each.name for each, date in layers
        )
        assert written.scales == pytest.approx([each.scale for each, _ in layers])
        assert written.offsets == pytest.approx([each.offset for each, _ in layers])
        assert [unit or "" for unit in written.units] == [each.unit for each, _ in layers]
        assert written.res == pytest.approx((PLACE.a, PLACE.a), rel=0.01)
        for band, (each, date) in enumerate(layers, 1):
            check_values(written.read(band, masked=True), each, date, is_resampled)
            assert each.nodata is None or str(written.nodatavals[band - 1]) == str(float(each.nodata)) or warned
    again = open_scene(str(path)).layers
    assert [(each.name, each.date, each.is_coded) for each in again] == [
        (each.name, None if date is None else DATES[date], each.is_flags) for each, date in layers
    ]


@pytest.mark.parametrize("way_in", WAYS_IN)
@settings(max_examples=12)
@given(listed=variables())
def test_every_output_keeps_what_its_layers_mean(registered, tmp_path_factory, way_in, listed):
    home, spool, record = tmp_path_factory.mktemp("meaning"), Spool(), read_record(registered / "sar.json")
    image, layers = WAYS_IN[way_in](listed, home)
    scene = open_scene(spool.input_of(image, "in") if way_in == "xarray" else image)
    for number, way_out in enumerate(WAYS_OUT):
        said = []
        admitted, folder = admit_all(gate := Gate(record), [scene], way_out), home / f"out{number}"
        ((path, *_),) = write_corrected(gate, admitted, folder, way_out, Guard(False), said.append)
        assert not said or (way_out.written_as != "vrt" and len({str(each.nodata) for each, _ in layers}) > 1)
        check_file(next(path.glob("*.tif")) if way_out.tiles else path, layers, bool(way_out.resample), said)

    if way_in != "stac":  # only a job reads an item
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            lazy = rs_covgmm.load(registered / "sar.json").resample(image, "cubic")
        check_array(lazy, layers, way_in == "xarray")


def check_array(lazy, layers, by_variable):
    for band, (each, date) in enumerate(layers, 1):
        layer = lazy[each.name] if by_variable else lazy.sel(band=band)
        layer = layer.sel(time=DATES[date]) if "time" in layer.dims else layer
        stated = layer.attrs | {key: value.item() for key, value in layer.coords.items() if not value.ndim}
        assert (stated.get("scale_factor", 1), stated.get("add_offset", 0)) == pytest.approx((each.scale, each.offset))
        assert stated.get("units", "") == each.unit and stated.get("long_name", each.name) == each.name
        assert date is None or layer.time == np.datetime64(DATES[date])
        values = np.ma.masked_invalid(layer.to_numpy())
        check_values(np.ma.masked_equal(values, stated.get("_FillValue", np.inf)), each, date, is_resampled=True)
