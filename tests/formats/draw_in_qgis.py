"""For QGIS's own Python: draw each layer to FOLDER/NAME.png, and print the legends as JSON."""

import json
import os
import sys

from qgis.core import QgsApplication, QgsMapRendererSequentialJob, QgsMapSettings, QgsVectorLayer
from qgis.PyQt.QtCore import QSize

application = QgsApplication([], False)
application.initQgis()
folder, *sources = sys.argv[1:]
legends = {}
for source in sources:
    name = source.rpartition("=")[2]
    layer, view = QgsVectorLayer(source, name, "ogr"), QgsMapSettings()
    legends[name] = [item.label() for item in layer.renderer().legendSymbolItems()]
    view.setLayers([layer])
    view.setDestinationCrs(layer.crs())
    view.setExtent(layer.extent().buffered(layer.extent().width() / 20))
    view.setOutputSize(QSize(600, 600))
    job = QgsMapRendererSequentialJob(view)
    job.start()
    job.waitForFinished()
    job.renderedImage().save(f"{folder}/{name}.png")
print(json.dumps(legends), flush=True)
os._exit(0)  # QGIS can crash while Python tears its objects down
