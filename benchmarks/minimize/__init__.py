"""Deterministic minimisation, from two unknowns to physics-informed networks."""
