"""One hierarchy, spread over MPI ranks."""
