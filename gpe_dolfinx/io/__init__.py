"""Files: problems, meshes and grids in; checkpoints, fields and plots out."""
