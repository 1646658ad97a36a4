"""The errors that users see. Each message names the cause and the place."""


class InputError(ValueError):
    """A wrong call, a wrong configuration or unreadable input. The command line exits with 2.

    `field` is the path of the key at fault, such as `rules[1].severity`, where there is one.
    """

    def __init__(self, message: str, field: str | None = None) -> None:
        super().__init__(message)
        self.field = field


class RunError(RuntimeError):
    """A failure at run time that an operator has to mend. The command line exits with 1."""
