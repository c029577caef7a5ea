"""For QGIS's own Python: load the plugin from FOLDER, run its algorithms, draw the project, and print what happened."""

import json
import os
import sys
from urllib.parse import quote

from qgis.core import (
    QgsApplication,
    QgsFeatureRequest,
    QgsMapRendererSequentialJob,
    QgsMapSettings,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProcessingUtils,
    QgsProject,
    QgsRasterLayer,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QSize

folder, reference, target, points, tiles = sys.argv[1:]
application = QgsApplication([], False)
application.initQgis()
sys.path += [folder, os.path.join(QgsApplication.pkgDataPath(), "python", "plugins")]


def main():
    import rs_covgmm_qgis
    from processing.core.Processing import Processing
    from processing.tools.dataobjects import createContext

    Processing.initialize()
    plugin = rs_covgmm_qgis.classFactory(None)
    plugin.initProcessing()
    seen, layers = {"progress": []}, []

    def run(name, cancel=False, **parameters):
        context, feedback = createContext(), QgsProcessingFeedback()
        feedback.progressChanged.connect(feedback.cancel if cancel else seen["progress"].append)
        algorithm = QgsApplication.processingRegistry().createAlgorithmById(f"rs_covgmm:{name}")
        results = Processing.runAlgorithm(algorithm, parameters, lambda *_, **__: None, feedback, context)
        for source, details in sorted(context.layersToLoadOnCompletion().items(), key=lambda each: each[1].name):
            layer = QgsProcessingUtils.mapLayerFromString(source, context)
            layers.append(
                (details.name, QgsProject.instance().addMapLayer(context.temporaryLayerStore().takeMapLayer(layer)))
            )
        return results

    done = run("register", REFERENCE=reference, TARGET=target, OUTPUT=f"{folder}/out")
    seen["first_progress"], view = seen["progress"][:], QgsMapSettings()
    view.setLayers([layer for _, layer in layers[1:] + layers[:1]])
    view.setDestinationCrs(layers[0][1].crs())
    view.setExtent(layers[0][1].extent().buffered(250))
    view.setOutputSize(QSize(900, 900))
    job = QgsMapRendererSequentialJob(view)
    job.start()
    job.waitForFinished()
    job.renderedImage().save(f"{folder}/project.png")
    run("apply", RESULT=done["RESULT"], LAYERS=[target], RESAMPLE=2, OUTPUT=f"{folder}/stack")
    run("refit", INPUT=done["RESULT"].replace(".json", ".gpkg"), MODEL=4, OUTPUT=f"{folder}/again")
    seen["assessed"] = run("assess", RESULT=done["RESULT"], CHECK_POINTS=points)
    first = len(layers)
    run("displacement", RESULT=done["RESULT"], STEP=8, OUTPUT=f"{folder}/moved")
    seen["displacement"] = layers[first][1].renderer().type()
    # Each of these masks is a small part of a file or a layer, all of which would leave nothing to match.
    filtered = QgsVectorLayer(f"{folder}/site.gpkg|layername=water", "water", "ogr")
    filtered.setSubsetString("kind = 'pond'")
    scratch = filtered.materialize(QgsFeatureRequest())
    named = QgsVectorLayer(f"{folder}/site.gpkg|layername=ponds", "ponds", "ogr")
    for name, mask in (("filtered", filtered), ("scratch", scratch), ("named", named)):
        QgsProject.instance().addMapLayer(mask, False)
        run("register", REFERENCE=reference, TARGET=target, TARGET_MASK=mask, OUTPUT=f"{folder}/{name}")
    everything = QgsVectorLayer(f"{folder}/site.gpkg|layername=water", "water", "ogr")
    basemap = QgsRasterLayer(f"type=xyz&url={quote(tiles)}&zmin=14&zmax=14", "basemap", "wms")
    run("register", REFERENCE=basemap, TARGET=target, STABLE=everything, OUTPUT=f"{folder}/basemap")
    run("register", True, REFERENCE=reference, TARGET=target, OUTPUT=f"{folder}/cancelled")
    os.environ["RS_COVGMM_COMMAND"] = f"{folder}/absent"
    try:
        rs_covgmm_qgis.command.find()
    except QgsProcessingException as error:
        seen["missing"] = str(error)
    return seen | {"layers": [name for name, layer in layers if layer.isValid()]}


print(json.dumps(main()), flush=True)
os._exit(0)  # QGIS can crash while Python tears its objects down
