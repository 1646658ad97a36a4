"""The errors that users see. Each message names the cause and the place."""


class InputError(ValueError):
    """A wrong call, a wrong configuration or unreadable input. The command line exits with 2."""


class RunError(RuntimeError):
    """A failure at run time that an operator has to mend. The command line exits with 1."""
