"""A default argument that keeps its released text, and can still be told from a caller's."""


class Default(str):
    """Equal to its text. `isinstance(value, Default)` says that the caller gave no value."""
