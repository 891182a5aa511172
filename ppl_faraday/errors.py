"""The package's exception and warning."""


class InputError(ValueError):
    """A file, table or setting cannot be used. The message names the cause and the remedy."""


class FaradayWarning(UserWarning):
    """The work went ahead, but something about the input or the result needs attention."""
