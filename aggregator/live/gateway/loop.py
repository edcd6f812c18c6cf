"""The gateway's loop: take messages, act ten times a second, and follow the fleet table."""

import hashlib
import threading
import time
from contextlib import closing

import pandas as pd

from aggregator.core.errors import InputError, suggest
from aggregator.devices.fleet import Fleet
from aggregator.live.gateway.relays import Gateway
from aggregator.live.gateway.settings import GatewayKeys
from aggregator.live.link import Link
from aggregator.live.notices import Notices, log
from aggregator.live.watched import SETTLE_S, Watched, read_tables

_TURN_S = 0.1


def run_gateway(keys: GatewayKeys, stop: threading.Event) -> None:
    """Until `stop` is set. Nothing is sent then, since each relay's own timer leads it to the safe mode."""
    notices = Notices()
    file = Watched("fleet", [keys.fleet, keys.schedules], lambda: driven(keys), SETTLE_S)
    gateway = Gateway(keys, file.content, notices, lambda topic, payload: link.publish(topic, payload))
    name = "tcl-gateway-" + hashlib.sha256(repr(sorted(gateway.topics)).encode()).hexdigest()[:10]
    while not stop.is_set():
        with closing(Link(keys.mqtt, name, gateway.topics, notices)) as link:
            link.optional = gateway.own_topics  # an ACL from before 0.3.0 lets it only write them
            link.start()
            _run_on(link, gateway, file, notices, stop)


def _run_on(
    link: Link, gateway: Gateway, file: Watched[Fleet], notices: Notices, stop: threading.Event
) -> None:
    """Until the loads' zones change, and so the topics."""
    topics, connections, due = gateway.topics, 0, 0.0
    while not stop.is_set():
        if connections != link.connections:
            connections = link.connections
            gateway.start_afresh(time.monotonic())
        if message := link.get(due - time.monotonic()):
            gateway.take(message, time.time(), time.monotonic())
        if time.monotonic() < due:
            continue
        due = time.monotonic() + _TURN_S
        if file.has_changed(notices):
            gateway.use(file.content)
            log.info("The fleet table has been read again.")
            if gateway.topics != topics:
                return
        if link.connected and connections == link.connections:
            gateway.act(time.time(), time.monotonic())


def driven(keys: GatewayKeys) -> Fleet:
    fleet = read_tables(keys)
    places = pd.Index(fleet.load).get_indexer(list(keys.devices))
    if (places < 0).any():
        name = list(keys.devices)[places.argmin()]
        raise InputError(
            f"[devices] has {name!r:.60}, but {keys.fleet} has no such load. {suggest(name, fleet.load)}"
        )
    fleet = fleet.take(places)
    if (lockout_s := (fleet.min_off_s if keys.safe == "on" else fleet.min_on_s).max()) > keys.timer_s:
        raise InputError(
            f"timer_s is {keys.timer_s}, and would cut a lockout of {lockout_s:g} s short. Raise it."
        )
    return fleet
