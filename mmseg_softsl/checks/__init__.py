"""What `softsl check` learns by running a config's real dataset and pipeline."""
