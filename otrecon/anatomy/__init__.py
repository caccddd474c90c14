"""Bodies from images and from other programs' meshes, and optodes placed on them."""
