"""Draws the pictures in this folder. Run it from the checkout, with the ``dev`` extra and Chromium installed."""

import shutil
import subprocess
import tempfile

import geopandas
import numpy as np
import rasterio
from matplotlib import pyplot
from playwright.sync_api import sync_playwright
from rasterio.plot import plotting_extent
from rasterio.vrt import WarpedVRT

import rs_covgmm

REFERENCE, TARGET = "example_scenes/reference.tif", "example_scenes/archive/2024/sar_vv.tif"
SHOWN = slice(150, 430), slice(150, 430)


def on_grid(path, grid):
    """The logarithm of a raster's first band on another's grid, from 0 to 1."""
    layout = {"transform": grid.transform, "width": grid.width, "height": grid.height}
    with rasterio.open(path) as dataset, WarpedVRT(dataset, **layout) as warped:
        values = np.log(np.maximum(warped.read(1), 1.0))
    return np.interp(values, np.quantile(values[SHOWN], [0.01, 0.98]), [0, 1])


with tempfile.TemporaryDirectory() as scratch, rasterio.open(REFERENCE) as grid:
    corrected, _, layers = rs_covgmm.register(REFERENCE, TARGET).write(scratch, report=False)
    optical, before, after = (on_grid(path, grid) for path in (REFERENCE, TARGET, corrected))
    matches, extent = geopandas.read_file(layers, layer="matches").query("use"), plotting_extent(grid)

figure, axes = pyplot.subplots(1, 3, figsize=(12, 4.3), layout="constrained")
squares = (np.indices(optical.shape) // 50).sum(axis=0) % 2
for axis, sar, title in ((axes[0], before, "Before: optical and SAR squares"), (axes[1], after, "After")):
    axis.imshow(np.where(squares, optical, sar)[SHOWN], cmap="gray")
    axis.set_title(title)
axes[2].imshow(optical, cmap="gray", extent=extent, alpha=0.5)
axes[2].quiver(
    *matches[["target_x", "target_y", "shift_east_m", "shift_north_m"]].to_numpy().T,
    color="#2166ac",
    angles="xy",
    scale_units="xy",
    scale=1,
)
axes[2].set_title("Matches, from where the SAR file puts them")
for axis in axes:
    axis.set(xticks=[], yticks=[])
figure.savefig("docs/images/example.jpg", dpi=90)

figure, axes = pyplot.subplots(1, 2, figsize=(9, 4.7), layout="constrained")
for axis, image, title in ((axes[0], optical, "Reference: optical"), (axes[1], before, "Target: SAR")):
    axis.imshow(image, cmap="gray")
    axis.set(title=title, xticks=[], yticks=[])
figure.savefig("docs/images/inputs.jpg", dpi=90)

figure, axis = pyplot.subplots(figsize=(6, 5), layout="constrained")
axis.imshow(optical, cmap="gray", extent=extent)
for low, high, colour, label in (
    (0, 1, "#1a9850", "within 1 px"),
    (1, 3, "gold", "within 3 px"),
    (3, np.inf, "red", "further"),
):
    shown = matches[matches.residual_px.between(low, high)]
    axis.scatter(shown.reference_x, shown.reference_y, 18, colour, edgecolors="white", linewidths=0.5, label=label)
axis.set(xticks=[], yticks=[])
figure.legend(title="Residual", loc="outside right upper")
figure.savefig("docs/images/residuals.jpg", dpi=90)

with tempfile.TemporaryDirectory() as scratch:
    glacier = "example_scenes/glacier"
    rs_covgmm.register(REFERENCE, f"{glacier}/later.tif", stable=f"{glacier}/rock.geojson").write(scratch, report=False)
    subprocess.run(["rs-covgmm", "displacement", f"{scratch}/later.json", "--step", "4", "-o", scratch], check=True)
    pyplot.imsave("docs/images/displacement.jpg", pyplot.imread(f"{scratch}/later.displacement.png"))

with tempfile.TemporaryDirectory() as scratch, sync_playwright() as playwright:
    for name in ("pipelines", "example_scenes"):
        shutil.copytree(name, f"{scratch}/{name}", ignore=shutil.ignore_patterns("out"))
    rs_covgmm.run_batch(f"{scratch}/pipelines/pairs.toml")
    page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
    page.set_viewport_size({"width": 1100, "height": 760})
    page.goto(f"file://{scratch}/pipelines/out/pairs/index.html")
    page.select_option("#verdict", "misaligned")
    page.click("[data-mark=accept]")
    page.evaluate("folder => { byId('command').value = command(marks).replace(folder, '') }", f"{scratch}/pipelines/")
    page.screenshot(path="docs/images/review.jpg", quality=80)
