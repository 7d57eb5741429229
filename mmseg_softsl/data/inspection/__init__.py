"""What a folder of scribbles holds, for `softsl init` and `softsl check`."""
