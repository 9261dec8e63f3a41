"""Apart from `_core`, so that the command can complain without importing JAX."""


def printable(text: str) -> str:
    """Names and paths come from users' files, and must not steer the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
