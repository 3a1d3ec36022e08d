"""The one schedule by which the members of a family share meshes, and its derivative."""
