"""The two kinds of ``TerrainModel``: level, and terrain whose relief displacement is searched for and fitted."""
