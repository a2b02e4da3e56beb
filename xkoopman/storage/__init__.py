"""Saved models. docs/file-format.md describes what is written."""
