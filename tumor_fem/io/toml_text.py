"""Settings as the text of a case file."""

from typing import Any

import tomli_w


def as_toml(settings: dict[str, Any]) -> str:
    """One section after another, each value on one line, as a person would write them."""
    sections = []
    for name, value in settings.items():
        for entry in value if isinstance(value, list) else [value]:
            text = tomli_w.dumps({name: entry}, indent=0)
            text = text.replace(",\n]", "]").replace("[\n", "[").replace(",\n", ", ")
            sections.append(text.replace(f"[{name}]", f"[[{name}]]", int(entry is not value)))
    return "\n".join(sections)
