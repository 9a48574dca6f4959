"""Operators as matrices, functions of operators, and the objects of other libraries."""
