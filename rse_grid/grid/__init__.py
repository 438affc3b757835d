"""Case files to one immutable `Grid`."""
