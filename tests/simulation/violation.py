class Violation(AssertionError):
    """The daemon has broken a promise."""


def require(holds, what):
    if not holds:
        raise Violation(what)
