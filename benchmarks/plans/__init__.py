"""What a new user gets from `init`, `train` and `predict`, beside what they might use instead."""
