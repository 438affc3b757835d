"""Many runs, on Dask: which strategy works, where, and by how much."""
