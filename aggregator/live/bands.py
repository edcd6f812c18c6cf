"""The bands as the devices' side hears them."""

import numpy as np

from aggregator.core.arrays import Bools, Floats
from aggregator.devices.broadcast import IDLE
from aggregator.live.link import Message
from aggregator.live.notices import Bad, Notices
from aggregator.live.payloads import band_topic, decoded, number, time_of


class Bands:
    """A band also ends once its life has passed since it came, so that no wrong clock can keep it."""

    def __init__(self, zones: list[str], prefix: str, notices: Notices) -> None:
        self.topics: dict[str, slice] = {
            f"{prefix}/{band_topic(zone)}": slice(k, k + 1) for k, zone in enumerate(zones)
        }
        self.topics[f"{prefix}/{band_topic(None)}"] = slice(None)
        self._notices, self._bands = notices, np.repeat(IDLE.bands, len(zones), axis=0)
        self._shares = np.zeros(len(zones))
        self._expires_s, self._until_s = np.full((2, len(zones)), -np.inf)

    def take(self, message: Message, now_s: float, running_s: float) -> None:
        """`now_s` is in Unix seconds, and `running_s` on a clock that never jumps."""
        with self._notices.dropping(message.topic):
            time_s = time_of(band := decoded(message.payload))
            expires_s, low = time_of(band, "expires"), number(band, "low", 0, 1)
            high = number(band, "high", low, 1)
            share = np.nan_to_num(number(band, "comfort_share", 0, 1, needed=False))
            if expires_s <= now_s:
                raise Bad("late", "the band had expired when it came. Check this clock and the service's")
            zones = self.topics[message.topic]
            self._bands[zones], self._expires_s[zones] = (low, high), expires_s
            self._shares[zones] = share
            self._until_s[zones] = running_s + expires_s - time_s

    def at(self, time_s: float, running_s: float) -> Floats:
        """(zones, 2). With no band in force, a zone's loads keep to their thermostats."""
        return np.where(self._in_force(time_s, running_s)[:, None], self._bands, IDLE.bands)

    def shares_at(self, time_s: float, running_s: float) -> Floats:
        """Each zone's comfort share."""
        return self._shares * self._in_force(time_s, running_s)

    def _in_force(self, time_s: float, running_s: float) -> Bools:
        return (time_s < self._expires_s) & (running_s < self._until_s)
