from typing import Literal
ModelKind=Literal["translation","rigid","affine","nonrigid"]
