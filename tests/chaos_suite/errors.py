"""The two ways in which a run fails. Any other exception counts as a SetupError."""


class Violation(Exception):
    """Beaver did what it must not, or too little to tell."""


class SetupError(Exception):
    """The test itself could not run."""


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise Violation(otherwise)
