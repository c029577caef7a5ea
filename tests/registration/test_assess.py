import json

import geopandas
import numpy as np
import pytest
import shapely

from rs_covgmm.simulate.scenes import CRS, through
from tests.support import SAR, cli, placed, refused, reproject

PIXELS, TRUE = SAR.check_points()
CLAIMED = through(SAR.stated, PIXELS)


def table(header, *columns, digits=3):
    return "\n".join([header, *(",".join(f"{value:.{digits}f}" for value in row) for row in np.hstack(columns))]) + "\n"


CLEAN = table("target_col,target_row,reference_x,reference_y", PIXELS, TRUE)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def check(registered):
    """Asserts that a file of check points gives the true figures."""

    def figures(errors):
        lengths = np.hypot(*errors.T)
        return pytest.approx([np.sqrt((lengths**2).mean()), *errors.mean(axis=0), np.quantile(lengths, 0.9)], abs=0.08)

    def check(path, *flags):
        found = json.loads(cli("assess", registered / "sar.json", "--check-points", path, "--json", *flags))
        assert (found["points"], found["unit"]) == (25, "m")
        assert list(found["before"].values()) == figures(CLAIMED - TRUE)
        assert list(found["after"].values()) == figures(placed(registered / "sar.vrt", PIXELS) - TRUE)

    return check


SAVED = {
    "clean": CLEAN.encode(),
    "byte-order mark and CRLF": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "semicolons and decimal commas": EUROPEAN.encode(),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "title and empty rows": ("Relevé 2024;;;\n;;;\n" + EUROPEAN.replace("\n", "\n;;;\n\n")).encode("cp1252"),
    "quoted": "\n".join(f'"{line}"' for line in EUROPEAN.replace(";", '","').splitlines()).encode(),
    "switched off": (CLEAN.replace("\n", ",true\n").replace("true", "use", 1) + "9,9,501000,4999000,false").encode(),
    "map coordinates": table("Target X (m),Target Y (m),Easting,Northing", CLAIMED, TRUE).encode(),
    "degrees": table("col,row,lon,lat", PIXELS, reproject(TRUE, CRS, 4326), digits=9).encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_csv_as_spreadsheets_save_it(check, tmp_path, form):
    (tmp_path / "points.csv").write_bytes(SAVED[form])
    check(tmp_path / "points.csv")


def test_csv_in_another_crs(check, tmp_path):
    (tmp_path / "points.csv").write_text(table("col,row,x,y", PIXELS, reproject(TRUE, CRS, 3857)))
    check(tmp_path / "points.csv", "--crs", "EPSG:3857")


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "shp"])
@pytest.mark.parametrize("shape", ["points", "lines"])
def test_vector_files(check, tmp_path, shape, suffix):
    geometry = shapely.points(TRUE) if shape == "points" else shapely.linestrings(np.stack([CLAIMED, TRUE], axis=1))
    layer = geopandas.GeoDataFrame({"target_col": PIXELS[:, 0], "target_row": PIXELS[:, 1]}, geometry=geometry, crs=CRS)
    layer.to_crs(4326).to_file(tmp_path / f"points.{suffix}")
    check(tmp_path / f"points.{suffix}")


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("", "has no header"),
        (CLEAN.partition("\n")[2], "has no header"),
        (CLEAN.partition("\n")[0], "holds no points"),
        (CLEAN + "1,2,n/a,4\n", "line 27: 'n/a' is not a number"),
        (CLEAN + "1,2,,4\n", "line 27: a coordinate is missing"),
        (CLEAN.replace(".", ","), "more cells than the header"),
        (CLEAN.replace("reference_x,reference_y", "reference_y,reference_x"), "x comes before y"),
        ("col;row;x;y\n10;10;500,512;4999500\n", "decimals or thousands"),
    ],
)
def test_what_is_unclear_is_named(registered, tmp_path, text, said):
    (tmp_path / "points.csv").write_text(text)
    line = refused("assess", registered / "sar.json", "--check-points", tmp_path / "points.csv")
    assert "points.csv: " in line and said in line
