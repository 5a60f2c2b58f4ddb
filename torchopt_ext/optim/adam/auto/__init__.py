"""AutoAdam's step: `direction`, `rate` and `apply`, which `update` runs over panels of weights."""
