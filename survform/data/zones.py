"""Time zones as plain text, which pandas reads back and a file can hold."""

from __future__ import annotations

import datetime
import re


def zone_name(zone: datetime.tzinfo) -> str:
    """A name for a zone of zoneinfo, pytz or dateutil. One that has none counts as UTC."""
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)  # zoneinfo's, or pytz's
    if name:
        return str(name)
    if match := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(\w[-+\w/]*)'\)", repr(zone)):
        return f"dateutil/{match[1]}"
    offset = zone.utcoffset(None)  # only a fixed offset is known without a date
    if offset is not None:
        return str(datetime.timezone(offset))
    return "tzlocal()" if repr(zone) == "tzlocal()" else "UTC"
