"""What the outputs of an input are named after. No raster is opened here."""

import re
from functools import lru_cache
from pathlib import Path, PurePosixPath
from urllib.parse import unquote

from rs_covgmm.errors import redact
from rs_covgmm.inputs.products.recognise import product_stem
from rs_covgmm.storage.names import in_bucket, is_local, shortened, subdataset, with_options


@lru_cache(maxsize=2**17)  # a job asks for each scene's several times
def stem(name: str) -> str:
    """What outputs are named after. A subdataset's includes its variable, to keep it apart from its siblings."""
    return shortened(_whole_stem(with_options(name).source))


def _whole_stem(name: str) -> str:
    if is_local(name):
        return product_stem(name) or Path(name).stem
    if inner := subdataset(name):
        index = inner.driver.split(":")[1:]  # as in GTIFF_DIR:2:a.tif
        return "_".join([stem(inner.file), *re.findall(r"[\w.-]+", " ".join([*index, inner.part]))])
    return re.sub(r'[<>:"|?*\\]', "_", PurePosixPath(redact(name) if in_bucket(name) else unquote(redact(name))).stem)
