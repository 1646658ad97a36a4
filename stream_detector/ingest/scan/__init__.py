"""Compiled byte scanners. They sit apart so that other edits do not recompile them."""
