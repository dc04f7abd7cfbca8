"""Time zones as plain text, which pandas reads back and a file can hold."""

from __future__ import annotations

import datetime
import re


def zone_name(zone: datetime.tzinfo) -> str:
    """A name for a zone of zoneinfo, pytz or dateutil. One that has none counts as UTC."""
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    if found := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(\w[-+\w/]*)'\)", repr(zone)):
        return f"dateutil/{found[1]}"
    if (offset := zone.utcoffset(None)) is not None:
        return str(datetime.timezone(offset))
    return "tzlocal()" if repr(zone) == "tzlocal()" else "UTC"
