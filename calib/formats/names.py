"""Load names, spelt one way wherever they come from."""

import unicodedata


def load_name(text: str) -> str:
    """`Ring 1` is `ring1`."""
    return "".join(unicodedata.normalize("NFKC", text).casefold().split()).replace("\u200b", "")
