"""The SimPy loop, plants and links."""
