"""Broadcasts that have been sent, and have not yet reached the loads."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from aggregator.core.state import Origins, Stateful
from aggregator.devices.broadcast import IDLE, Broadcast, broadcast_of


class OnTheWay(Stateful):
    """`sent` has one for each step of delay, the oldest first."""

    def __init__(self, steps: int) -> None:
        self.sent = [IDLE] * steps

    def pass_on(self, newest: Broadcast) -> Broadcast:
        """Returns the one that arrives now."""
        oldest, *self.sent = *self.sent, newest
        return oldest

    def get_state(self) -> dict[str, Any]:
        rows = [
            (each.bands.tolist(), each.comfort_share, each.slopes_per_hz, each.frequency_hz)
            for each in self.sent
        ]
        return {"sent": np.array(json.dumps(rows))} if rows else {}

    def set_state(self, arrays: Mapping[str, Any]) -> None:
        self.sent = [
            replace(
                broadcast_of(np.array(bands)),
                comfort_share=share,
                slopes_per_hz=tuple(slopes),
                frequency_hz=hz,
            )
            for bands, share, slopes, hz in json.loads(str(arrays["sent"]))
        ]

    def inherit(self, old: Self, origins: Origins) -> None:
        """A new zone is taken to hear the first one's band."""
        self.sent = [each.take(np.maximum(origins["zone"], 0)) for each in old.sent]
