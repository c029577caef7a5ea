"""The layers of a vector file: all of them, or the one that ``site.gpkg|layername=water|subset=depth > 2`` picks."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from rs_covgmm.errors import CovgmmError
from rs_covgmm.storage.environment import NETWORK_DEFAULTS
from rs_covgmm.storage.names import is_local, local_file, with_options
from rs_covgmm.storage.plain_names import plainly_named
from rs_covgmm.storage.truncation import check_whole, truncated


class NotVectorsError(CovgmmError):
    """GDAL finds no vector format in a file."""


@dataclass(frozen=True)
class VectorLayer:
    file: str
    name: str
    where: str | None
    """A condition in SQL, which its features have to meet."""
    facts: dict[str, Any]
    """What pyogrio says of it."""

    def read(self, **options: Any) -> Any:
        """A GeoDataFrame. ``options`` are those of ``pyogrio.read_dataframe``."""
        import pyogrio

        if self.where:  # some drivers filter only by the fields that are read
            options.pop("columns", None)
        with self.reading() as file:
            return pyogrio.read_dataframe(file, layer=self.name, where=self.where, **options)

    @contextmanager
    def reading(self) -> Iterator[str]:
        """The name to give pyogrio. A failure to read it is reported in one line."""
        import pyogrio

        try:
            with plainly_named(self.file) as file:
                yield file
        except (ValueError, pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
            remedy = f"check the filter {self.where!r}" if self.where else "export it again"
            raise CovgmmError(f"{self.file}: its layer {self.name} cannot be read ({error}); {remedy}") from None


def vector_layers(name: str) -> list[VectorLayer]:
    """The layers that a name stands for, tables with no geometry included."""
    import pyogrio

    file, options = with_options(name)
    if (local := local_file(file)) and not os.path.exists(local):
        raise CovgmmError(f"{file}: no such file; check the path")
    check_whole(file)
    if not is_local(file):  # pyogrio has a GDAL of its own
        unset = {key: value for key, value in NETWORK_DEFAULTS.items() if pyogrio.get_gdal_config_option(key) is None}
        pyogrio.set_gdal_config_options(unset)
    try:
        with plainly_named(file) as plain:
            chosen = _chosen(file, [str(layer) for layer, _ in pyogrio.list_layers(plain)], options)
            layers = [
                VectorLayer(file, each, options.get("subset"), pyogrio.read_info(plain, layer=each)) for each in chosen
            ]
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError):
        raise NotVectorsError(f"{file}: cannot be opened as a vector file; give a whole one that GDAL reads") from None
    for layer in layers:
        if layer.facts["driver"] == "FlatGeobuf" and local:  # its header gives a count, and no length
            _check_count(layer)
    return layers


def count_features(layer: VectorLayer) -> int:
    """Count a file's features by reading them all, whatever the header says."""
    import pyogrio

    with layer.reading() as file:
        return len(pyogrio.raw.read(file, layer=layer.name, columns=[], read_geometry=False, return_fids=True)[1])


def _check_count(layer: VectorLayer) -> None:
    with suppress(CovgmmError):
        if count_features(layer) >= layer.facts["features"]:
            return
    raise truncated(layer.file)


def layers_with_shapes(name: str) -> list[VectorLayer]:
    return [layer for layer in vector_layers(name) if layer.facts["geometry_type"]]


def _chosen(file: str, names: list[str], options: dict[str, str]) -> list[str]:
    wanted = options.get("layername", options.get("layerid"))
    if wanted is None:
        return names
    by_key = {name if "layername" in options else str(index): name for index, name in enumerate(names)}
    if wanted not in by_key:
        raise CovgmmError(f"{file}: has no layer {wanted!r}; choose from {', '.join(by_key)}")
    return [by_key[wanted]]
