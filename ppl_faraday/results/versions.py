"""The version that every stored file carries."""

from ppl_faraday.errors import InputError

FORMAT_VERSION = 1


def check_version(found: object, source: object) -> None:
    """Refuse a file that this release cannot read whole."""
    if found != FORMAT_VERSION:
        raise InputError(
            f"{source} has format version {found}, and this release reads version "
            f"{FORMAT_VERSION}. Upgrade ppl_faraday."
        )
