"""Expressions with symbolic indices, such as Σ_k γ_k b†_k b_k ρ̃, and their normal form."""
