"""The toolbox's algorithms. Each turns its parameters into one command, and loads what that wrote."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsContrastEnhancement,
    QgsProcessing,
    QgsProcessingAlgorithm,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingOutputFile,
    QgsProcessingOutputHtml,
    QgsProcessingOutputNumber,
    QgsProcessingOutputRasterLayer,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterEnum,
    QgsProcessingParameterFile,
    QgsProcessingParameterFolderDestination,
    QgsProcessingParameterMapLayer,
    QgsProcessingParameterMultipleLayers,
    QgsProcessingParameterNumber,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterString,
    QgsRasterLayer,
    QgsRasterMinMaxOrigin,
    QgsVectorLayer,
)

from .command import run
from .sources import source_of

Values = dict[str, Any]

_MODELS = ["auto", "translation", "rigid", "affine", "projective", "nonrigid", "relief"]
_METHODS = ["none", "nearest", "bilinear", "cubic", "lanczos"]
_FORMATS = ["default", "vrt", "gtiff", "cog"]
_LOADED = ("footprint", "tiles", "vectors", "matches")
_STABLE = "Stable ground, the only ground to fit on"
_FIGURES = {"rmse": "RMSE", "ce90": "CE90"}


class _Algorithm(QgsProcessingAlgorithm):
    title = ""

    def name(self) -> str:
        return type(self).__name__.lower()

    def displayName(self) -> str:
        return self.title

    def shortHelpString(self) -> str:
        return self.__doc__ or ""

    def createInstance(self) -> _Algorithm:
        return type(self)()

    def add_destination(self) -> None:
        self.addParameter(QgsProcessingParameterBoolean("OVERWRITE", "Replace outputs that exist", False))
        self.addParameter(QgsProcessingParameterFolderDestination("OUTPUT", "Output folder"))

    def destination(self, parameters: Values, context: Any) -> tuple[Path, list[str]]:
        folder = Path(self.parameterAsString(parameters, "OUTPUT", context))
        words = [f"--out={folder}"]
        if self.parameterAsBool(parameters, "OVERWRITE", context):
            words.append("--overwrite")
        return folder, words

    def choice(self, parameters: Values, context: Any, name: str, choices: list[str]) -> list[str]:
        """The flag for an enumerated parameter; none for its first choice, which is the default."""
        index = self.parameterAsEnum(parameters, name, context)
        return [f"--{name.lower()}={choices[index]}"] if index else []

    def source(self, parameters: Values, context: Any, name: str) -> str:
        layer = self.parameterAsLayer(parameters, name, context)
        return source_of(layer, self.destination(parameters, context)[0], context) if layer else ""

    def layer_flags(self, parameters: Values, context: Any, *names: str) -> list[str]:
        """A flag for each of these layers that is given."""
        given = {name: self.source(parameters, context, name) for name in names}
        return [f"--{name.lower().replace('_', '-')}={source}" for name, source in given.items() if source]


class _Registering(_Algorithm):
    def add_results(self) -> None:
        self.add_destination()
        self.addOutput(QgsProcessingOutputRasterLayer("CORRECTED", "Corrected raster"))
        self.addOutput(QgsProcessingOutputFile("RESULT", "Result"))
        self.addOutput(QgsProcessingOutputHtml("REPORT", "Report"))

    def finish(self, record: Values | None, folder: Path, context: Any, feedback: Any) -> Values:
        if record is None:
            return {}
        written = max(
            (path for path in folder.glob("*.json") if record["id"] in path.read_text("utf-8", "replace")),
            key=lambda path: path.stat().st_mtime,
        )
        vrt, layers, report = (written.with_suffix(suffix) for suffix in (".vrt", ".gpkg", ".html"))
        if not record["model"]:
            raise QgsProcessingException(f"Rejected ({record['reason']}): {record['message']} See {report}")
        feedback.pushInfo(record["message"])
        for warning in record["warnings"]:
            feedback.pushWarning(warning)
        _load(context, _as_shown(vrt), f"{written.stem} corrected", 0)
        for order, layer in enumerate((*_LOADED, "displaced") if record["displaced"] else _LOADED, 1):
            _load(context, f"{layers}|layername={layer}", f"{written.stem} {layer}", order)
        return {"OUTPUT": str(folder), "CORRECTED": str(vrt), "RESULT": str(written), "REPORT": str(report)}


class Register(_Registering):
    """Corrects the target's georeferencing against the reference, or says why it cannot. The target is not changed."""

    title = "Register"

    def initAlgorithm(self, configuration: Any = None) -> None:
        self.addParameter(
            QgsProcessingParameterMapLayer("REFERENCE", "Reference: a raster, a basemap or a vector layer")
        )
        self.addParameter(QgsProcessingParameterRasterLayer("TARGET", "Target"))
        self.addParameter(QgsProcessingParameterEnum("MODEL", "Model", _MODELS, defaultValue=0))
        self.addParameter(QgsProcessingParameterRasterLayer("DEM", "DEM, to correct for relief", optional=True))
        self.addParameter(QgsProcessingParameterMapLayer("TARGET_MASK", "Mask of the target", optional=True))
        self.addParameter(QgsProcessingParameterMapLayer("STABLE", _STABLE, optional=True))
        self.addParameter(QgsProcessingParameterString("EXTRA", "Further options of rs-covgmm register", optional=True))
        self.add_results()

    def processAlgorithm(self, parameters: Values, context: Any, feedback: Any) -> Values:
        folder, words = self.destination(parameters, context)
        words += self.choice(parameters, context, "MODEL", _MODELS)
        words += self.layer_flags(parameters, context, "DEM", "TARGET_MASK", "STABLE")
        words += shlex.split(self.parameterAsString(parameters, "EXTRA", context).replace("\\", "/"))
        images = [self.source(parameters, context, name) for name in ("REFERENCE", "TARGET")]
        return self.finish(run(["register", *words, "--", *images], feedback), folder, context, feedback)


class Refit(_Registering):
    """Fits again, after you have edited and saved the layers `matches` or `vectors` of a result."""

    title = "Refit to edited matches"

    def initAlgorithm(self, configuration: Any = None) -> None:
        self.addParameter(QgsProcessingParameterFile("INPUT", "The result's GeoPackage", extension="gpkg"))
        self.addParameter(QgsProcessingParameterEnum("MODEL", "Model", ["as before", *_MODELS], defaultValue=0))
        self.addParameter(QgsProcessingParameterMapLayer("STABLE", _STABLE, optional=True))
        self.add_results()

    def processAlgorithm(self, parameters: Values, context: Any, feedback: Any) -> Values:
        folder, words = self.destination(parameters, context)
        words += [
            *self.choice(parameters, context, "MODEL", ["", *_MODELS]),
            *self.layer_flags(parameters, context, "STABLE"),
            "--",
            self.parameterAsFile(parameters, "INPUT", context),
        ]
        return self.finish(run(["refit", *words], feedback), folder, context, feedback)


class Apply(_Algorithm):
    """Gives a result to its target, to other bands and masks, or to shapes that were traced on the target."""

    title = "Apply a result"

    def initAlgorithm(self, configuration: Any = None) -> None:
        self.addParameter(QgsProcessingParameterFile("RESULT", "The result's JSON", extension="json"))
        self.addParameter(
            QgsProcessingParameterMultipleLayers("LAYERS", "Layers", QgsProcessing.SourceType.TypeMapLayer)
        )
        self.addParameter(
            QgsProcessingParameterEnum("RESAMPLE", "Resample onto the reference", _METHODS, defaultValue=0)
        )
        self.addParameter(QgsProcessingParameterEnum("FORMAT", "Format", _FORMATS, defaultValue=0))
        self.addParameter(QgsProcessingParameterMapLayer("CROP", "Resample only this part", optional=True))
        self.add_destination()

    def processAlgorithm(self, parameters: Values, context: Any, feedback: Any) -> Values:
        folder, words = self.destination(parameters, context)
        words += self.choice(parameters, context, "RESAMPLE", _METHODS) + self.choice(
            parameters, context, "FORMAT", _FORMATS
        )
        words += self.layer_flags(parameters, context, "CROP")
        files = [
            source_of(layer, folder, context) for layer in self.parameterAsLayerList(parameters, "LAYERS", context)
        ]
        done = run(["apply", *words, "--", self.parameterAsFile(parameters, "RESULT", context), *files], feedback)
        if done is None:
            return {}
        for warning in done["warnings"]:
            feedback.pushWarning(warning)
        for order, each in enumerate(done["files"]):
            _load(context, _as_shown(Path(each["output"])), f"{Path(each['output']).stem} corrected", order)
        return {"OUTPUT": str(folder)}


class Displacement(_Algorithm):
    """Maps what a result's correction leaves, such as ground that has moved: east, north and their uncertainty."""

    title = "Map the displacement"

    def initAlgorithm(self, configuration: Any = None) -> None:
        self.addParameter(QgsProcessingParameterFile("RESULT", "The result's JSON", extension="json"))
        for name, label in (("STEP", "A cell's side, in pixels"), ("REACH", "The longest displacement, in pixels")):
            self.addParameter(QgsProcessingParameterNumber(name, label, optional=True, minValue=1))
        self.add_destination()
        self.addOutput(QgsProcessingOutputRasterLayer("DISPLACEMENT", "Displacement"))

    def processAlgorithm(self, parameters: Values, context: Any, feedback: Any) -> Values:
        folder, words = self.destination(parameters, context)
        given = [name for name in ("STEP", "REACH") if parameters.get(name)]
        words += [f"--{name.lower()}={self.parameterAsInt(parameters, name, context)}" for name in given]
        done = run(["displacement", *words, "--", self.parameterAsFile(parameters, "RESULT", context)], feedback)
        if done is None:
            return {}
        for warning in done["warnings"]:
            feedback.pushWarning(warning)
        raster = done["written"][0]
        _load(context, raster, f"{Path(raster).stem} east", 0)
        return {"OUTPUT": str(folder), "DISPLACEMENT": raster}


class Assess(_Algorithm):
    """Measures a result at your own check points: a CSV, a Georeferencer's .points file or a vector file."""

    title = "Assess at check points"

    def initAlgorithm(self, configuration: Any = None) -> None:
        self.addParameter(QgsProcessingParameterFile("RESULT", "The result's JSON", extension="json"))
        self.addParameter(QgsProcessingParameterFile("CHECK_POINTS", "Check points"))
        for label in _FIGURES.values():
            for when in ("before", "after"):
                self.addOutput(QgsProcessingOutputNumber(f"{label}_{when.upper()}", f"{label} {when} correction"))

    def processAlgorithm(self, parameters: Values, context: Any, feedback: Any) -> Values:
        result, points = (self.parameterAsFile(parameters, name, context) for name in ("RESULT", "CHECK_POINTS"))
        found = run(["assess", f"--check-points={points}", "--", result], feedback)
        if found is None:
            return {}
        for key, label in _FIGURES.items():
            feedback.pushInfo(
                f"{label}: {found['before'][key]:.2f} before, {found['after'][key]:.2f} {found['unit']} after"
            )
        return {
            f"{label}_{when.upper()}": found[when][key]
            for key, label in _FIGURES.items()
            for when in ("before", "after")
        }


def _as_shown(output: Path) -> str:
    """QGIS would show a non-rigid VRT only roughly, so that comes with a resampled copy."""
    resampled = output.with_suffix(".resampled.tif")
    return str(resampled if output.suffix == ".vrt" and resampled.exists() else output)


def _load(context: Any, source: str, name: str, order: int) -> None:
    """Processing would open a source without its stored style, so it gets a layer that is already made."""
    layer = (
        QgsVectorLayer(source, name, "ogr")
        if not source.lower().endswith((".vrt", ".tif"))
        else QgsRasterLayer(source, name)
    )
    # A few bright scatterers would leave the rest of a radar image black.
    if isinstance(layer, QgsRasterLayer) and not Path(source).with_suffix(".qml").exists():
        layer.setContrastEnhancement(
            QgsContrastEnhancement.StretchToMinimumMaximum, QgsRasterMinMaxOrigin.CumulativeCut
        )
    context.temporaryLayerStore().addMapLayer(layer)
    details = QgsProcessingContext.LayerDetails(name, context.project(), name)
    details.forceName, details.layerSortKey = True, order
    context.addLayerToLoadOnCompletion(layer.id(), details)
