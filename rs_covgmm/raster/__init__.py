"""Reading pixels for matching: bands, radiometry, masks, heights, and any patch of an image on a grid."""
