"""DEMs that are chosen by place: STAC, and a mirror of the Copernicus GLO-30 as its bucket lays it out."""

import numpy as np
import pytest
import rasterio
from rasterio.warp import reproject

from rs_covgmm.raster.dem import Dem
from tests.providers import stac_item
from tests.support import ROOT, cli, refused, register

SCENES = ROOT / "example_scenes"
PAIR = SCENES / "reference.tif", SCENES / "hills/sar.tif"


def write_tile(home, longitude, latitude, source=SCENES / "hills/dem.tif"):
    """Its pixels' centres lie on whole seconds, and it lacks its southern and eastern edges."""
    name = f"Copernicus_DSM_COG_10_N{latitude:02}_00_E{longitude:03}_00_DEM"
    place = rasterio.Affine(1 / 3600, 0, longitude - 1 / 7200, 0, -1 / 3600, latitude + 1 + 1 / 7200)
    heights = np.full((3600, 3600), 300, "float32")
    with rasterio.open(source) as dem:
        reproject(
            rasterio.band(dem, 1),
            heights,
            dst_transform=place,
            dst_crs="EPSG:4326",
            resampling=2,
            init_dest_nodata=False,
        )
    (home / name).mkdir(parents=True)
    with rasterio.open(
        home / name / f"{name}.tif",
        "w",
        "GTiff",
        3600,
        3600,
        1,
        "EPSG:4326",
        place,
        "float32",
        tiled=True,
        compress="deflate",
    ) as tile:
        tile.write(heights, 1)
    return name


def test_copernicus_reads_only_the_tiles_that_it_needs(served, tmp_path):
    names = [write_tile(tmp_path / "served", longitude, 45) for longitude in (14, 15)]
    (tmp_path / "served/tileList.txt").write_text("\r\n".join([*names, "Copernicus_DSM_COG_10_N45_00_E016_00_DEM"]))
    record = register(*PAIR, tmp_path / "out", "--dem", f"copernicus:http://{served}")
    assert record["model"]["kind"] == "relief" and record["accuracy"]["uncertainty_px"] < 1.5
    assert {line.split()[1].split("/")[0] for line in (tmp_path / "served/requests.log").open()} == {
        "tileList.txt",
        *names,
    }
    cli("apply", tmp_path / "out/sar.json", PAIR[1], "--resample", "cubic", "-o", tmp_path / "ortho")
    cli("refit", tmp_path / "out/sar.gpkg", "-o", tmp_path / "again")


def test_the_open_sea_lies_at_zero_and_land_with_no_tile_has_no_height(tmp_path):
    (tmp_path / "tileList.txt").write_text(write_tile(tmp_path, 14, 45))

    def heights(*points):
        places = np.array(points, float)
        return (
            Dem.open(Dem.open([f"copernicus:{tmp_path}"], places, "EPSG:4326").names).at(places, "EPSG:4326").tolist()
        )

    assert heights((14.5, 45.5), (13.5, 45.5), (14.5, 44.99), (14.5, 45.0002)) == [300, 0, 0, 300]
    assert heights((179.9, -16.5), (180.1, -16.5)) == [0, 0]
    assert np.isnan(heights((45.5, 40.5))).all()


def test_a_job_notices_other_heights_in_a_local_mirror(archive):
    mirror = archive.home / "mirror"
    names = [write_tile(mirror, longitude, 45) for longitude in (14, 15)]
    (mirror / "tileList.txt").write_text("\n".join(names))
    archive.add("a.tif", PAIR[1])
    archive.write('dem = "copernicus:mirror"', "report = false", reference=f'"{PAIR[0]}"')
    archive.run()
    assert not archive.plan()["a.tif"]["why"]
    with rasterio.open(mirror / names[1] / f"{names[1]}.tif", "r+") as tile:
        tile.write(tile.read() + 50)
    assert archive.plan()["a.tif"]["why"] == "changed"


def test_a_mirror_without_its_list_is_refused(tmp_path):
    assert "tileList.txt" in refused("register", *PAIR, "-o", tmp_path, "--dem", f"copernicus:{tmp_path}")


@pytest.mark.parametrize("form", ["item.json", "collection.json", "search?collections=dem", "collections/dem"])
def test_stac_gives_the_tiles_under_the_target(answering, tmp_path, form):
    near = stac_item("near", hillshade="gone.tif", data=str(SCENES / "hills/dem.tif")) | {"bbox": [15, 45, 16, 46]}
    far = stac_item("far", data="gone.tif") | {"bbox": [25, 45, 26, 46]}
    links = {
        "collection.json": [("item", "item.json"), ("item", "far.json")],
        "collections/dem": [("items", "dem/items")],
    }
    documents = {
        name: {"type": "Collection", "links": [{"rel": r, "href": h} for r, h in each]} for name, each in links.items()
    }
    documents |= {"item.json": near, "far.json": far}

    def answer(path, asked):
        if path.endswith(("search", "items")):
            return (
                (200, {"type": "FeatureCollection", "features": [near]})
                if asked["bbox"].startswith("14.9")
                else (400, b"")
            )
        return 200, documents[path[1:]]

    near["assets"]["data"]["href"] = (SCENES / "hills/dem.tif").as_uri()
    record = register(*PAIR, tmp_path, "--dem", f"{answering(answer)}/{form}")
    assert record["terrain"]["dem"] == [str(SCENES / "hills/dem.tif")] and record["model"]["kind"] == "relief"
