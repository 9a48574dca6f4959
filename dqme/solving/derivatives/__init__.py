"""Derivatives: by the symbols of an equation, and by a counting field."""
