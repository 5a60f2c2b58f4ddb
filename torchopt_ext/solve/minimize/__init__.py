"""Batches of general minimisations, and the gradients and covariance of any minimum."""
