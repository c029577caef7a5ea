"""Run in QGIS's own Python: prints what it finds in a raster."""

import json
import sys

from qgis.core import QgsApplication, QgsRasterLayer

application = QgsApplication([], False)
application.initQgis()
layer = QgsRasterLayer(sys.argv[2])
print(json.dumps({"bands": layer.bandCount(), "mean": layer.dataProvider().bandStatistics(1).mean}))
