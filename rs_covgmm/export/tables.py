from typing import Literal
TileStatus=Literal["ok","empty","unmatched","disagrees"]
