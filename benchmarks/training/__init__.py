"""Stochastic training: defaults against a sweep of the learning rate."""
