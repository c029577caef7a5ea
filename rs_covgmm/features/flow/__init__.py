"""Dense flow between two images that lie roughly on each other: how far each cell of one is from the other's.

``search`` finds it to a pixel, ``refine`` to a small part of one, and ``evidence`` says where it is known.
"""
