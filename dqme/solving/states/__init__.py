"""What a run starts from: a matrix, a saved state, or the jobs that make such a state again."""
