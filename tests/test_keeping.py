"""Nothing of the user's is lost, cut short or given away."""

import json
import resource
import shutil
from concurrent.futures import ThreadPoolExecutor

import geopandas
import numpy as np
import pytest
import rasterio.shutil
import shapely
import xarray

import rs_covgmm
from rs_covgmm.inputs.opening import open_scene
from rs_covgmm.simulate.scenes import CRS, GROUND
from rs_covgmm.storage.addresses import public
from tests.providers import stac_item, write_xyz_tiles
from tests.support import Archive, cli, copy, files_in, read, refused, register, rewrite, start, transform_of


def write_fields(path, count=60):
    fields = [shapely.Point(GROUND * (100 + 3 * number, 200)).buffer(30) for number in range(count)]
    geopandas.GeoDataFrame({"number": range(count)}, geometry=fields, crs=CRS).to_file(
        path, driver={".kml": "KML"}.get(path.suffix)
    )
    return path


def write_outline(path):
    geopandas.GeoSeries([shapely.box(*GROUND * (80, 320), *GROUND * (320, 80))], crs=CRS).to_file(path)
    return path


@pytest.mark.parametrize("use", ["site", "stable", "mask", "refit stable", "refit points", "crop"])
def test_no_output_lands_on_a_vector_input(scenes, registered, tmp_path, use):
    mine = write_outline(tmp_path / "sar.gpkg")
    if use == "refit points":
        geopandas.read_file(registered / "sar.gpkg", layer="vectors").to_file(mine, layer="sar")
    traced = write_fields(copy(mine, tmp_path / "traced/sar.gpkg").with_name("x.gpkg")).with_name("sar.gpkg")
    words = {
        "site": ["register", scenes.reference, scenes.sar, "--site"],
        "stable": ["register", scenes.reference, scenes.sar, "--stable"],
        "mask": ["register", scenes.reference, scenes.sar, "--target-mask"],
        "refit stable": ["refit", registered / "sar.gpkg", "--stable"],
        "refit points": ["refit", registered / "sar.gpkg", "--points"],
        "crop": ["apply", registered / "sar.json", traced, "--resample", "cubic", "--crop"],
    }[use]
    before = mine.read_bytes()
    assert "is an input" in refused(*words, mine, "--out", tmp_path, "--overwrite")
    assert mine.read_bytes() == before


def test_nor_on_a_file_behind_an_input_or_on_the_results_own_layers(scenes, registered, tmp_path):
    source = copy(scenes.sar, tmp_path / "out/sar.tif")
    rasterio.shutil.copy(source, tmp_path / "inner.vrt", driver="VRT")
    text = (tmp_path / "inner.vrt").read_text()
    (tmp_path / "sar.vrt").write_text(text.replace("out/sar.tif", "inner.vrt"))
    result, _ = (copy(registered / f"sar.{suffix}", tmp_path / f"out/sar.{suffix}") for suffix in ("json", "gpkg"))
    for words in ([tmp_path / "sar.vrt", "--format", "cog"], [write_fields(tmp_path / "sar.gpkg")]):
        assert "is an input" in refused("apply", result, *words, "--out", tmp_path / "out", "--overwrite")


def test_a_shapefiles_other_parts_are_not_replaced_unasked(registered, tmp_path):
    (tmp_path / "out").mkdir(), (tmp_path / "out/a.dbf").write_text("mine")
    words = "apply", registered / "sar.json", write_fields(tmp_path / "a.shp"), "--out", tmp_path / "out"
    assert "a.dbf: already exists" in refused(*words)
    assert files_in(tmp_path / "out") == ["a.dbf"]


@pytest.mark.parametrize("overwrite", [False, True])
def test_two_writers_never_mix_their_files(scenes, tmp_path, overwrite):
    targets = [copy(source, tmp_path / source.stem / "t.tif") for source in (scenes.optical, scenes.sar)]
    results = [rs_covgmm.register(scenes.reference, target) for target in targets]
    for out in (tmp_path / f"out{number}" for number in range(3)):
        with ThreadPoolExecutor(2) as threads:
            writes = [threads.submit(each.write, out, overwrite=overwrite, report=False) for each in results]
        assert sum(not write.exception() for write in writes) == 1 + overwrite
        stored = rs_covgmm.load(out / "t.json").to_dict()
        assert rs_covgmm.load(out / "t.gpkg").to_dict() == stored and stored["id"] in (out / "t.vrt").read_text()


def test_overviews_of_an_earlier_output_do_not_show_through_the_new_one(scenes, registered, tmp_path):
    words = "apply", registered / "sar.json", scenes.sar, "--format", "gtiff", "--out", tmp_path, "--overwrite"
    cli(*words), copy(scenes.optical, tmp_path / "sar.tif.ovr"), cli(*words)
    assert files_in(tmp_path) == ["sar.tif"]


def cut(path, lost):
    path.write_bytes(path.read_bytes()[:-lost])


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("unlimited", [[], ["time"]])
@pytest.mark.parametrize("variables", [1, 2])
def test_a_netcdf_3_file_that_lacks_its_last_value_is_refused(tmp_path, form, unlimited, variables):
    values = ("time", "y", "x"), np.arange(105, dtype="int16").reshape(3, 5, 7), {"note": "odd"}
    cube = xarray.Dataset(dict.fromkeys("ab"[:variables], values), {"y": -np.arange(5.0), "x": np.arange(7.0)})
    cube.to_netcdf(path := tmp_path / "a.nc", format=form, engine="netcdf4", unlimited_dims=unlimited)
    assert len(open_scene(str(path)).layers) == 3 * variables
    (tmp_path / "a.vrt").write_text(f'<VRTDataset><SourceFilename>NETCDF:"{path}":a</SourceFilename></VRTDataset>')
    cut(path, 4)
    for name in (path, f"NETCDF:{path}:a", tmp_path / "a.vrt"):
        with pytest.raises(rs_covgmm.CovgmmError, match="is truncated"):
            open_scene(str(name))


def test_an_envi_file_that_was_cut_short_is_refused(scenes, tmp_path):
    cut(path := rewrite(scenes.optical, tmp_path / "a.img", driver="ENVI"), 999)
    assert "is truncated" in refused("register", scenes.reference, path, "--out", tmp_path)


@pytest.mark.parametrize("part", ["a.shp", "a.dbf", "a.shx", "a.fgb", "a.gml"])
@pytest.mark.parametrize("lost", [9, 300])
def test_a_vector_file_that_was_cut_short_is_refused_for_any_use(scenes, registered, tmp_path, part, lost):
    path = write_fields(tmp_path / (part if part.endswith(("fgb", "gml")) else "a.shp"))
    cut(tmp_path / part, lost)
    assert "truncated" in refused("apply", registered / "sar.json", path, "--out", tmp_path / "out")
    assert "truncated" in refused("register", scenes.reference, scenes.sar, "--target-mask", path, "-o", tmp_path)


@pytest.mark.parametrize(("kind", "way"), [("zip", "/vsizip/"), ("tar", "/vsitar/")])
def test_so_is_one_that_was_cut_short_and_then_packed(registered, tmp_path, kind, way):
    (tmp_path / "d").mkdir()
    cut(write_fields(tmp_path / "d/a.shp"), 300), write_fields(tmp_path / "d/b.shp")
    packed = way + shutil.make_archive(tmp_path / "traced", kind, tmp_path / "d")
    assert "truncated" in refused("apply", registered / "sar.json", f"{packed}/a.shp", "--out", tmp_path / "out")
    cli("apply", registered / "sar.json", f"{packed}/b.shp", "--out", tmp_path / "out")


@pytest.mark.parametrize("mark", ["!", ";", "?", "#", "::"])
def test_a_path_is_never_taken_for_a_uri(scenes, tmp_path, monkeypatch, mark):
    monkeypatch.chdir(tmp_path)
    job = Archive(tmp_path / f"my{mark}home")
    copy(scenes.reference, job.home / "reference.tif"), job.add(f"new{mark}site.tif", scenes.optical)
    for suffix in ("gpkg", "shp"):
        write_fields(tmp_path / f"a.{suffix}")
    for path in list(tmp_path.glob("a.*")):
        path.rename(job.home / f"my{mark}fields{path.suffix}")
    job.write("cube = true", "mosaic = true", f'target_mask = "my{mark}fields.shp"'), job.run()
    (result,) = job.home.glob("out/new*.gpkg")
    cli("refit", result, "--out", job.home / "again")
    for suffix in ("gpkg", "shp"):
        cli("apply", result.with_suffix(".json"), job.home / f"my{mark}fields.{suffix}", "--out", job.home / suffix)
        assert list(job.home.glob(f"{suffix}/my*.{suffix}"))
    assert list(tmp_path.iterdir()) == [job.home] and read(job.home / "out/mosaic.vrt").any()


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["geojson", "shp", "fgb", "gml", "kml", "gpkg"])
def test_a_vector_file_that_lacks_room_for_its_end_replaces_nothing(registered, tmp_path, suffix):
    words = "apply", registered / "sar.json", write_fields(tmp_path / f"a.{suffix}"), "-o", tmp_path / "out"
    cli(*words)
    whole = (tmp_path / f"out/a.{suffix}").read_bytes()
    limit = len(whole) - 4
    run = start(*words, "--overwrite", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)))
    assert (len(run.communicate()[1].splitlines()), run.returncode) == (1, 1)
    assert (tmp_path / f"out/a.{suffix}").read_bytes() == whole


def test_outputs_are_no_more_readable_than_what_they_show(scenes, tmp_path):
    (target := copy(scenes.optical, tmp_path / "t.tif")).chmod(0o600)
    cli("register", scenes.reference, target, "--out", out := tmp_path / "out")
    cli("apply", out / "t.json", target, "--tiles", "--format", "cog", "--out", out)
    assert not any(path.stat().st_mode & 0o077 for path in out.rglob("*"))
    cli("apply", out / "t.json", copy(scenes.optical, tmp_path / "open.tif"), "--out", out)
    assert (out / "open.vrt").stat().st_mode == (tmp_path / "open.tif").stat().st_mode


@pytest.mark.parametrize(
    ("address", "kept"),
    [
        ("https://u:p@h/a.tif?jwt=S&versionId=7#access=S", "https://h/a.tif?versionId=7"),
        ("https://h/{z}/{x}/{y}?blankTile=false&k=S|zoom=3", "https://h/{z}/{x}/{y}?blankTile=false|zoom=3"),
        ("https://h/p.png?url=https%3A%2F%2Fh%2Fa.tif%3Fk%3DS&rescale=0,9", "https://h/p.png?rescale=0,9"),
        ("/vsicurl?url=https%3A%2F%2Fh%2Fa.tif&header.Key=S", "/vsicurl?url=https%3A%2F%2Fh%2Fa.tif"),
        ("https://h/my file.png?expression=(b1>0)&k=S", "https://h/my file.png?expression=(b1>0)"),
        ("https://h/a.tif?a=x'y&version=1;sig=S", "https://h/a.tif?version=1"),
        ("/data/what?.tif", "/data/what?.tif"),
    ],
)
def test_only_parameters_that_are_known_to_be_harmless_are_kept(address, kept):
    assert public(address) == kept


def test_no_token_of_a_catalogue_or_an_asset_reaches_a_jobs_outputs(scenes, archive, served):
    copy(scenes.optical, archive.home / "served/red.tif")
    item = stac_item("a", red=f"http://{served}/red.tif?odd=SECRET")
    item["assets"]["preview"] = {"href": f"http://{served}/a.png?authkey=SECRET", "roles": ["thumbnail"]}
    (archive.home / "served/item.json").write_text(json.dumps(item))
    archive.write(targets=f'"http://{served}/item.json?jwt=SECRET"')
    archive.run()
    assert not [path for path in (archive.home / "out").rglob("*") if path.is_file() and b"SECRET" in path.read_bytes()]


@pytest.mark.parametrize("name", ["summary.csv", "index.html", "site.gpkg", "site.json", "site.html", "site.vrt"])
def test_a_job_leaves_a_file_that_it_did_not_write(scenes, archive, name):
    archive.add("site.tif", scenes.optical)
    (archive.home / "out").mkdir(), (mine := archive.home / "out" / name).write_text("mine")
    assert f"{name}: exists, and this job did not write it" in cli("batch", archive.job, status=1)
    assert mine.read_text() == "mine"
    mine.unlink()
    archive.run("--retry-failed")


def test_what_someone_has_edited_stays_through_a_rerun_and_is_set_aside_for_a_new_delivery(scenes, archive):
    target, out = archive.add("site.tif", scenes.optical), archive.home / "out"
    archive.run()
    drawn = geopandas.read_file(out / "site.gpkg", layer="vectors")[:1].assign(match_id=987_654)
    drawn.to_file(out / "site.gpkg", layer="vectors", mode="a")
    for name in ("summary.csv", "site.html"):
        (out / name).write_text("my notes")
    edited = (out / "site.gpkg").read_bytes()
    target.touch(), archive.run()
    assert (out / "site.gpkg").read_bytes() == edited

    copy(scenes.sar, target), archive.write("report = false"), archive.run()
    assert (out / "site.edited.gpkg").read_bytes() == edited
    assert (out / "site.edited.html").read_text() == (out / "summary.edited.csv").read_text() == "my notes"
    assert read(out / "site.vrt").shape == read(scenes.sar).shape and not (out / "site.html").exists()


def test_a_copy_of_out_is_still_the_jobs_own(scenes, archive):
    target, out = archive.add("a.tif", scenes.optical), archive.home / "out"
    archive.run()
    shutil.copytree(out.rename(archive.home / "old"), out, copy_function=shutil.copyfile)
    (out / "ledger.sqlite").unlink(), copy(scenes.sar, target), archive.run()
    assert files_in(out) == files_in(archive.home / "old")


def test_one_scene_does_not_remove_the_outputs_of_another_that_is_named_like_them(scenes, archive):
    archive.add("a.pan.tif", scenes.optical), archive.run()
    archive.add("a.tif", scenes.sar), archive.run()
    assert read(archive.home / "out/a.pan.vrt").shape == read(scenes.optical).shape


def test_awkward_names_harm_nothing(scenes, archive):
    names = ["index.html", "ledger.sqlite", "summary.gpkg", "é" * 300, "é" * 301]
    for number, name in enumerate(names):
        item = stac_item(name, red=str(scenes.optical))
        (archive.home / f"item{number}.json").write_text(json.dumps(item))
    archive.add("summary.csv/a.tif", scenes.optical), archive.add("x" * 250 + ".tif", scenes.optical)
    archive.write("report = false", targets='["item*.json", "archive"]')
    assert len(archive.run()) == len(names) + 2
    overviews = list((archive.home / "out").rglob("*.vrt"))
    assert len(overviews) == len(names) + 2 and len(set(map(transform_of, overviews))) == 1
    assert not archive.run()


def test_a_basemaps_harmless_query_is_kept_so_that_it_can_be_refitted(scenes, served, tmp_path):
    write_xyz_tiles(
        rewrite(scenes.reference, tmp_path / "r.tif", (read(scenes.reference) // 16).astype("uint8")),
        tmp_path / "served",
        13,
    )
    record = register(f"http://{served}/{{z}}/{{x}}/{{y}}.png?blankTile=false&key=S", scenes.optical, tmp_path)
    assert "png?blankTile=false|zoom=13" in record["references"][0]["path"]
    cli("refit", tmp_path / "optical.gpkg", "--out", tmp_path / "again")
