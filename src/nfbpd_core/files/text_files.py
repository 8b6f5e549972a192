"""Text as editors and spreadsheets save it."""

import json
import re


def decode(data: bytes) -> str:
    """From any form of Unicode, or else from a Western code page."""
    from bs4 import UnicodeDammit

    encodings = [json.detect_encoding(data), "cp1252", "latin-1"]
    return re.sub("\r\n?", "\n", UnicodeDammit(data, user_encodings=encodings).unicode_markup or "")
