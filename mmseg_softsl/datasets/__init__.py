"""The dataset, its sampler and its transforms."""
