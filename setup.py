"""Give a package index the README without its relative links, which would lead nowhere there."""

import re
from pathlib import Path

RELATIVE = r"\[([^\]]*)\]\((?!\w+:|#)([^)]*)\)"


def description() -> str:
    """Drop the local pictures, and name each linked file by its path in the source archive."""
    text = Path(__file__).with_name("README.md").read_text("utf-8")
    text = re.sub(rf"!{RELATIVE}\n*", "", text)
    return re.sub(RELATIVE, lambda m: f"`{m[2]}`" if m[1] == m[2] else f"{m[1]} (`{m[2]}`)", text)


if __name__ == "__main__":
    from setuptools import setup

    setup(long_description=description(), long_description_content_type="text/markdown")
