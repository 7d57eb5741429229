"""Whether the default loss ever ends below scribbles alone. See docs/accuracy.md."""
