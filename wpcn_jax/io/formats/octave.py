"""Octave's own text format, which `save` writes by default."""

import re

REMEDY = "Save it with `save -v7`."
_DENSE = re.compile(r"(global )?(float )?(complex |bool )?(matrix|scalar)")


def is_octave_text(text: str) -> bool:
    return "# name:" in text[:4096]


def as_plain_table(text: str) -> str:
    """The same lines, if they hold one dense matrix. Other types would be misread as one."""
    if text.count("# name:") > 1 or "# ndims:" in text:
        raise ValueError(f"it is Octave text with more than one table. {REMEDY}")
    kind = re.search(r"^# type: (.*)", text, re.M)
    if kind is None:
        return text
    if not _DENSE.fullmatch(kind[1].strip()):
        raise ValueError(f"it is Octave text of a {kind[1][:40]}. {REMEDY}")
    # The last comment would pass for the columns' names.
    text = re.sub(r"^#.*", "", text, flags=re.M)
    return re.sub(r"\(([^,()\s]+),([^,()\s]+)\)", r"\1+\2j", text)
