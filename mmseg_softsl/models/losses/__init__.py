"""The losses, their solver, and their checks during training."""
