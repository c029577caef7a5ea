"""The covariant Gaussian mixture: arrays in, arrays out.

Reference frames are the data; target frames, moved by a warp, are the centroids. A frame's three columns are its
three blocks, each with a variance of its own. See docs/method.md.
"""
