"""Users' text, made safe to print."""

import re

_STEERING = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """Without the escape codes and direction marks by which a label could steer a terminal."""
    return _STEERING.sub("\ufffd", text)
