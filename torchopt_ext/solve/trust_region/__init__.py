"""A trust-region minimiser for batches, over a `CostFunction` and its `LocalModel`."""
