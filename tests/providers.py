"""Simulated scenes in their providers' layouts, and STAC as catalogues serve it."""

import json
import shutil

import cv2
import numpy as np
import rasterio
import rasterio.features
import rasterio.shutil
import rasterio.warp
from rasterio.transform import Affine

from tests.support import (
    OPTICAL,
    SAR,
    control_points,
    read,
    rewrite,
)

S2 = "S2B_MSIL2A_20240615T100559_N0510_R022_T33TVK_20240615T130000"
S1 = "S1A_IW_GRDH_1SDV_20240615T051122_20240615T051147_054321_069ABC_1A2B"
LANDSAT = "LC09_L1TP_190028_20240615_20240615_02_T1"
OPERA = "OPERA_L2_RTC-S1_T117-249424-IW2_20240615T170612Z_20240616T010203Z_S1A_30_v1.0"
HYP3 = "S1A_IW_20240615T051122_DVP_RTC30_G_gpuned_1A2B"
HIDDEN = np.indices((256, 256))[1] > 160


def sentinel_2(scenes, home):
    folder, bands = (
        home / f"{S2}.SAFE/GRANULE/L2A_T33TVK_A038000_20240615T100559/IMG_DATA",
        read(scenes.optical).astype("uint16") * 30,
    )
    jp2 = {"driver": "JP2OpenJPEG", "reversible": "YES", "quality": 100}
    for name, band in zip(("B04", "B03", "B02"), bands, strict=True):
        rewrite(scenes.optical, folder / f"R10m/T33TVK_20240615T100559_{name}_10m.jp2", band[None], **jp2)
    for name, band in (("B04", bands[0]), ("B11", bands[1]), ("SCL", np.where(HIDDEN, 9, 4).astype("uint8"))):
        coarse = {"transform": OPTICAL.stated * Affine.scale(2), **jp2}
        rewrite(scenes.optical, folder / f"R20m/T33TVK_20240615T100559_{name}_20m.jp2", band[None, ::2, ::2], **coarse)
    return home / f"{S2}.SAFE"


def sentinel_1(scenes, home):
    for number, name in enumerate(("vv", "vh"), 1):
        path = (
            home
            / f"{S1}.SAFE/measurement/s1a-iw-grd-{name}-20240615t051122-20240615t051147-054321-069abc-00{number}.tiff"
        )
        rewrite(scenes.sar, path, **control_points(SAR))
    return home / f"{S1}.SAFE"


def landsat(scenes, home):
    folder, bands = home / LANDSAT, read(scenes.optical).astype("uint16") * 30
    for number, band in zip((4, 3, 2), bands, strict=True):
        rewrite(scenes.optical, folder / f"{LANDSAT}_B{number}.TIF", band[None])
    rewrite(
        scenes.optical,
        folder / f"{LANDSAT}_B8.TIF",
        bands[:1].repeat(2, 1).repeat(2, 2),
        transform=OPTICAL.stated * Affine.scale(0.5),
    )
    rewrite(
        scenes.optical,
        folder / f"{LANDSAT}_QA_PIXEL.TIF",
        np.where(HIDDEN, 22280, 21824).astype("uint16")[None],
        nodata=1,
    )
    (folder / f"{LANDSAT}_MTL.txt").write_text(
        "GROUP = LANDSAT_METADATA_FILE\nEND_GROUP = LANDSAT_METADATA_FILE\nEND\n"
    )
    return folder


def rtc(name, mask, clear):
    def write(scenes, home):
        rewrite(
            scenes.sar, home / f"{name}/{name}_VV.tif", read(scenes.sar).astype("float32") ** 2 / 25e4, nodata=np.nan
        )
        rewrite(scenes.sar, home / f"{name}/{name}_{mask}.tif", np.full((1, 320, 320), clear, "uint8"))
        return home / name

    return write


def dimap(scenes, home, href="scene.data/Sigma0_VV.hdr"):
    rewrite(scenes.sar, home / "scene.data/Sigma0_VV.img", read(scenes.sar).astype("float32") ** 2, driver="ENVI")
    listed = (
        f'<METADATA_PROFILE>BEAM-DATAMODEL-V1</METADATA_PROFILE><Data_File><DATA_FILE_PATH href="{href}"/></Data_File>'
    )
    (home / "scene.dim").write_text(f"<Dimap_Document>{listed}</Dimap_Document>")
    return home / "scene.dim"


def cube(driver, name):
    def write(scenes, home):
        rasterio.shutil.copy(
            scenes.optical, home / name, driver=driver, **{"SINGLE_ARRAY": "NO"} if driver == "Zarr" else {}
        )
        return home / name

    return write


def packed(make, form):
    def write(scenes, home):
        folder = make(scenes, home)
        where = {"root_dir": folder} if form == "tar" else {"root_dir": home, "base_dir": folder.name}
        archive = shutil.make_archive(str(folder), form, **where)
        shutil.rmtree(folder)
        return home / archive

    return write


def stac_item(name, cloud=0, **hrefs):
    assets = {key: {"href": href, "type": "image/tiff", "roles": ["data"]} for key, href in hrefs.items()}
    properties = {"datetime": "2020-01-01T00:00:00Z", "eo:cloud_cover": cloud}
    return {
        "type": "Feature",
        "stac_version": "1.0.0",
        "id": name,
        "geometry": None,
        "links": [],
        "assets": assets,
        "properties": properties,
    }


def serve_page(path, items, following=None):
    links = [{"rel": "next", "href": following}] if following else []
    path.write_text(json.dumps({"type": "FeatureCollection", "features": items, "links": links}))


def serve_api(home, address, items, following=None):
    """At ADDRESS/api. Every search finds these items."""
    conforms = [f"https://api.stacspec.org/v1.0.0/{part}" for part in ("core", "item-search")]
    search = {"rel": "search", "type": "application/geo+json", "href": f"{address}/search", "method": "GET"}
    root = {"type": "Catalog", "stac_version": "1.0.0", "id": "c", "description": "c", "conformsTo": conforms}
    (home / "api").write_text(json.dumps(root | {"links": [search]}))
    serve_page(home / "search", items, following)


def write_xyz_tiles(source, home, zoom, from_south=False, side=256):
    """A raster as ZOOM/COLUMN/ROW.png in Web Mercator, by GDAL's warper."""
    half, count = 20_037_508.342789244, 2**zoom
    span = 2 * half / count
    with rasterio.open(source) as dataset:
        west, south, east, north = rasterio.warp.transform_bounds(dataset.crs, "EPSG:3857", *dataset.bounds)
        for x in range(int((half + west) // span), int((half + east) // span) + 1):
            for y in range(int((half - north) // span), int((half - south) // span) + 1):
                tile = np.zeros((3, side, side), "uint8")
                place = rasterio.Affine(span / side, 0, x * span - half, 0, -span / side, half - y * span)
                rasterio.warp.reproject(
                    rasterio.band(dataset, [1, 2, 3]), tile, dst_transform=place, dst_crs="EPSG:3857", resampling=1
                )
                path = home / f"{zoom}/{x}/{count - 1 - y if from_south else y}.png"
                path.parent.mkdir(parents=True, exist_ok=True)
                cv2.imwrite(str(path), tile[::-1].transpose(1, 2, 0))
