"""What users write: problem files, options, meshes and measured potentials."""
