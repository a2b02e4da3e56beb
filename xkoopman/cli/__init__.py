"""The ``xkoopman`` command."""
