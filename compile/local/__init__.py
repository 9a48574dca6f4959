"""An equation as a sum of products of small matrices, where every backend starts."""
