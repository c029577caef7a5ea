"""The distances, in pixels of the coarser image, that decide what is delivered; and an RMS's factor to 90%."""

WITHHELD_SHIFT = 2.5
"""Ground that lies further off the rest is left out, and nearer ground widens the uncertainty."""
POORLY_KNOWN = 4.0
"""An uncertainty past which no original is changed in place."""
FAR_SHIFT = 6.0
"""A part that lies further off is past a seam, and no moved ground that the matches could take a side on."""
TO_90_PERCENT = 1.52
"""The radius that holds 90% of a round Gaussian's errors, over their RMS."""
