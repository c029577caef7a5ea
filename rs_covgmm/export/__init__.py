"""Everything that is written: the result's formats, corrected rasters, and reports."""
