"""Planet's scenes: one GeoTIFF, with its usable data mask beside it."""

import os
import re

_IMAGE = re.compile(r"Analytic|Visual|BGRN|pansharpened|composite", re.IGNORECASE)


def masks_beside(name: str) -> tuple[str, ...]:
    """The mask is named as the image is, with udm2 for the asset's name. An order's tools add their words to both."""
    folder, file = os.path.split(name)
    if not (_IMAGE.search(file) and file.endswith(".tif")) or "udm" in file:
        return ()
    words = file.removesuffix(".tif").split("_")
    spans = [(first, last) for first in range(1, len(words) + 1) for last in range(first, len(words) + 1)]
    spans.sort(key=lambda span: span[1] - span[0])
    choices = (
        os.path.join(folder, "_".join([*words[:first], "udm2", *words[last:]]) + ".tif") for first, last in spans
    )
    return next(((each,) for each in choices if os.path.exists(each)), ())
