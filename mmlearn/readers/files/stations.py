"""Data that hold several base stations, of which a run can serve only one."""

import re

# A column or an axis that runs over stations, such as bs, gnb_id or Base Station.
_NUMBERED = r"[\W_]*(id|idx|index|no|nr|num|number|name)?\W*"
_STATIONS = "station|bs|bts|[eg]nb|[eg]nodeb|ap|trp|site|sector|cell|tx|rx|transmitter|receiver"
_MOMENTS = "time|timestamp|snapshot|slot|frame|drop|scene|freq|frequency|carrier|polari[sz]ation"


def names_a_station(name: str) -> bool:
    return bool(re.fullmatch(rf"(?i)((base|serving)[\W_]*)?({_STATIONS}){_NUMBERED}", name))


def names_a_moment(name: str) -> bool:
    """Or a carrier or a polarisation, whose paths must not be added up either."""
    return bool(re.fullmatch(rf"(?i)({_MOMENTS}){_NUMBERED}", name))
