"""The mathematics that several families share, or that is too long for a family's module."""
