"""The dynamics of a `Grid`, and how events change them."""
