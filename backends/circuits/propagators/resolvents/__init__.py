"""exp(𝓛t) as a sum of resolvents, each inverted by the singular value transformation."""
