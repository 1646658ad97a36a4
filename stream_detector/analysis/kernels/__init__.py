"""The compiled loops of the methods. They stand apart so that other edits do not recompile them."""
