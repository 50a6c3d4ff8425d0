class InputError(ValueError):
    """A file, an option or an argument cannot be used. The message gives cause and remedy."""
