"""The version that every stored file carries."""

from ppl_faraday.errors import InputError

FORMAT_VERSION = 2


def check_version(found: object, source: object) -> None:
    """Refuse a file that this release cannot read whole."""
    if found not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{source} has format version {found}, and this release reads versions up to "
            f"{FORMAT_VERSION}. Upgrade ppl_faraday."
        )
