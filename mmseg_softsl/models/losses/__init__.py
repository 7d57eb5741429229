"""The modules of `torch/` for mmseg. They add the Runner's iteration, the batch and the log."""
