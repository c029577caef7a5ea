"""Write a styled GeoPackage that old and new GDAL both read without a warning."""

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import geopandas
import pandas
import pyogrio

from rs_covgmm.storage.plain_names import plainly_named
from rs_covgmm.storage.quiet import quietly

_QUICK = {"OGR_SQLITE_SYNCHRONOUS": "OFF", "OGR_SQLITE_JOURNAL": "MEMORY"}
_options_lock = threading.Lock()  # they are the whole process's


@dataclass(frozen=True)
class StyledLayer:
    """Columns, and a geometry for each row unless it is a plain table."""

    columns: dict[str, Any]
    geometry: Any = None
    kind: str | None = None

    def frame(self, crs: str | None) -> Any:
        frame = pandas.DataFrame(self.columns)
        return (
            geopandas.GeoDataFrame(frame, geometry=geopandas.GeoSeries(self.geometry, crs=crs)) if self.kind else frame
        )


def write_layers(path: Path, crs: str | None, layers: dict[str, StyledLayer], styles: dict[str, str]) -> None:
    # QGIS looks a style up by all of these; an empty schema is not the same as none.
    fixed = {"f_table_catalog": "", "f_table_schema": "", "f_geometry_column": "geom", "useAsDefault": True}
    fixed |= {"styleSLD": "", "description": "", "owner": "", "ui": "", "update_time": "2000-01-01T00:00:00Z"}
    table = StyledLayer(
        {"f_table_name": list(styles), "styleName": list(styles), "styleQML": list(styles.values()), **fixed}
    )
    with quietly(UserWarning), _unsynchronised(), plainly_named(path) as file:  # pictures have no CRS
        for name, layer in (layers | {"layer_styles": table}).items():
            frame = layer.frame(crs)
            try:
                pyogrio.write_dataframe(
                    frame, file, layer=name, driver="GPKG", geometry_type=layer.kind, dataset_options={"VERSION": "1.2"}
                )
            except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
                raise OSError(str(error)) from None
    _check_stored(path, layers | {"layer_styles": table})


def _check_stored(path: Path, layers: dict[str, StyledLayer]) -> None:
    """GDAL only logs a commit that fails."""
    try:
        with closing(sqlite3.connect(path)) as stored:
            for name, layer in layers.items():
                (count,) = stored.execute(f'SELECT COUNT(*) FROM "{name}"').fetchone()
                if count != len(next(iter(layer.columns.values()))):
                    raise OSError(f"GDAL did not store all of the layer {name}")
    except sqlite3.Error as error:
        raise OSError(str(error)) from None


@contextmanager
def _unsynchronised() -> Iterator[None]:
    """SQLite would wait for the disk after every layer. The file is in a stage, which is flushed once."""
    with _options_lock:
        before = {key: pyogrio.get_gdal_config_option(key) for key in _QUICK}
        pyogrio.set_gdal_config_options(_QUICK)
        try:
            yield
        finally:
            pyogrio.set_gdal_config_options(before)
