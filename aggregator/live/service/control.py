"""An aggregator, stepped from an inbox, saved now and then, and put back when it fails."""

import datetime as dt
import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic_core import to_jsonable_python

from aggregator.core import limits
from aggregator.core.errors import InputError
from aggregator.devices.broadcast import IDLE, Broadcast, broadcast_of
from aggregator.devices.fleet import Fleet
from aggregator.learning.checks.causes import WORDING, Cause
from aggregator.live.link import Message
from aggregator.live.notices import Notices, log
from aggregator.live.payloads import encoded, known, level
from aggregator.live.service import folder, roster
from aggregator.live.service.commitments import Commitments
from aggregator.live.service.inbox import Inbox
from aggregator.live.service.ledger import Ledger
from aggregator.live.service.record import Record, Step
from aggregator.live.service.requests import by_bid, by_events
from aggregator.live.service.settings import ServiceKeys
from aggregator.runtime.aggregator import Aggregator
from aggregator.runtime.options import ComputeSettings

STATES = {
    "following": "The fleet is following the set-point.",
    "event": "The fleet is following a utility's event.",
    "resting": "No capacity is offered now, so the fleet is handed back to its own thermostats.",
    "no_setpoint": "There is no fresh set-point, so the fleet is handed back to its own thermostats.",
    "waiting": "The service is waiting for the weather and for a first temperature from a load.",
    "offline": "The broker cannot be reached, so the fleet is on its own thermostats.",
    "fault": "The controller has failed, so the fleet is on its own thermostats.",
}
_STALE_STEPS = 3
_QUIET: dict[str, Any] = {"on_warning": lambda text: None}  # the status shows the alarms while they last
_SHED_S = 900.0  # for which what can be shed is to be held
_SHED_AGAIN_S = 60.0  # after which that is worked out again
_RECOVERY_S = 7200.0  # after an event, for which loads are led back and ranges narrow
_RETURN_S = 900.0  # within which loads that come back to the fleet table keep what was learnt
_BEFORE = "before-removal.npz"
# A meter that merely disagrees with the loads may be the one that is right, and a market pays by the meter.
_NO_MEASUREMENT = [WORDING[cause].alarm for cause in (Cause.FROZEN, Cause.UNITS, Cause.SIGN)]


class Control:
    """The aggregator has `begun` once it has taken a step."""

    def __init__(
        self,
        keys: ServiceKeys,
        fleet: Fleet,
        record: Record,
        commitments: Commitments,
        ledger: Ledger,
        notices: Notices,
    ) -> None:
        self.commitments, self._ledger = commitments, ledger
        self._keys, self._notices, self._folder = keys, notices, Path(keys.state)
        own = {
            key: value for key, value in keys.aggregator.items() if key not in ComputeSettings.model_fields
        }
        self._options = to_jsonable_python({"step_s": keys.step_s, **own})  # as a checkpoint has them
        self._saved = folder.last_checkpoint(self._folder, self._options)
        self._fleet, self._broken, self._by_zone = fleet, False, False
        self._open()
        folder.tidy(self._folder, self._saved.file if self._saved else "")
        self.last = record.last()
        self._event_s = record.last_event_s()
        self._margin_kw = 0.0
        self._sheddable_kw: float | None = None
        self._sheddable_until = 0  # the step
        self.lacks_signal = False  # while capacity is committed
        self._before: tuple[int, Fleet] | None = None  # the step and the fleet from before loads last left
        start = self._saved or self.last
        self.number, self.time_s = start.number if start else 0, self._saved.time if self._saved else None
        self.inbox = Inbox(self.aggregator.fleet, keys, self.number, notices)
        if self._saved and self._saved.ambient_c is not None:
            self.inbox.ambient_c = self._saved.ambient_c

    @property
    def by_zone(self) -> bool:
        """Whether each zone hears a band of its own."""
        return self._by_zone or self.aggregator.controller.part_bins > 0

    @property
    def is_sound(self) -> bool:
        """Whether the aggregator has begun, and has not failed since."""
        return self.begun and not self._broken

    def catch_up(self, record: Record) -> None:
        """Take again the steps since the checkpoint, with the bands that were sent in them."""
        for step, messages in record.since(self.number) if self._saved else ():
            if step.number > self.number:
                for message in messages:
                    self.inbox.take(message)
                fits = len(step.bands) in (1, len(self.aggregator.fleet.zones))
                sent = replace(broadcast_of(np.array(step.bands)), comfort_share=step.comfort_share or 0.0)
                self.step(step.time, step.number - self.number, sent if fits else IDLE)
        self.inbox.reader.accepted.clear()

    def step(self, time_s: float, steps: int, sent: Broadcast | None = None) -> Step:
        """With `sent`, the loads get that whatever the set-point. It never raises."""
        self.number, self.time_s = self.number + steps, time_s
        idle = Step(self.number, time_s, self._keys.step_s, "waiting", IDLE.bands.tolist())
        try:
            self.inbox.advance(self.number, time_s, self.begun)
            self._ledger.note(self.number, self.inbox.entries, self.inbox.loads.names)
            if self._broken:
                self._mend()
            return self._step(idle, sent)
        except Exception as error:
            self._fail(error)
            return replace(idle, state="fault")

    def metered(self, step: Step) -> Step:
        """With what can be shed, and what the meters saw of the fleet in the interval before it."""
        if step.estimated_kw is None:
            return step
        fleet = self.aggregator.fleet
        if self.number >= self._sheddable_until:
            headroom = self.aggregator.flexibility(step.ambient_c or 0.0, _SHED_S, self._keys.comfort_share)
            self._sheddable_kw = known(headroom.down_kw)
            self._sheddable_until = self.number + self._keys.steps_in(_SHED_AGAIN_S)
        meters = self.aggregator.meters()
        other_kw, bias_kw = meters["other_kw"].to_numpy(), meters["bias_kw"].to_numpy()
        net_kw = self.inbox.readings_kw - other_kw
        seen = np.abs(net_kw - bias_kw) <= 3 * fleet.substation_rated_kw
        seen &= ~np.isin(meters["fault"].to_numpy(), _NO_MEASUREMENT)
        share = round(float(fleet.substation_rated_kw[seen].sum() / fleet.rated_kw.sum()), 6)
        if seen.any():
            step = replace(step, metered_kw=known(net_kw[seen].sum()), bias_kw=float(bias_kw[seen].sum()))
        return replace(step, read_share=share, sheddable_kw=self._sheddable_kw)

    def change(self, fleet: Fleet) -> None:
        """Make the loads those of this fleet."""
        self._fleet, old = fleet, self.aggregator.fleet
        if self._broken:
            return
        stay = roster.unchanged(old, fleet)
        try:
            stay = self._with_returners(stay)
            is_revised = self._follow(stay)
        except Exception as error:
            self._fail(error)
            return
        if is_revised or not len(stay) == len(old) == len(fleet):
            log.info(
                f"The fleet has {len(fleet):,} loads, of which {len(fleet) - len(stay):,} are new or changed."
                + " Its customers' settings have changed." * is_revised
            )
            self.save(now=True)

    def save(self, now: bool = False) -> None:
        """Write a checkpoint, if one is due."""
        saved = self._saved
        due = not saved or self.number - saved.number >= self._keys.steps_in(self._keys.checkpoint_s)
        if not self.is_sound or not (due or now):
            return
        try:
            self._ledger.tally(self.number, self.aggregator.fleet)  # since a restart replays only later steps
        except Exception as error:
            self._notices.fault("status", f"The homes' comfort could not be worked out: {error!r}")
        known_now = folder.Checkpoint(
            options=self._options,
            number=self.number,
            time=self.time_s or 0.0,
            ambient_c=known(self.inbox.ambient_c),
            file=saved.file if saved else "",
            listed=roster.edits(roster.settings_of(self.aggregator.fleet), self._listed),
        )
        with self._notices.trying("checkpoint", "No checkpoint was written, but broadcasts go on."):
            self._saved = folder.save(self._folder, self.aggregator, known_now)

    def close(self) -> None:
        with suppress(Exception):  # its failure has been told already, or no longer matters
            self.aggregator.close()

    def _loaded(self, path: Path) -> Aggregator:
        where = {key: self._keys.aggregator.get(key) for key in ComputeSettings.model_fields}
        try:
            return Aggregator.load(path, **where, **_QUIET)
        except InputError as error:
            raise InputError(f"{error} If that cannot be done, {folder.RELEARN}.") from None

    def _new(self, fleet: Fleet) -> Aggregator:
        try:
            return Aggregator(fleet, self._keys.step_s, **self._keys.aggregator, **_QUIET)
        except InputError as error:
            raise InputError(
                f"The service file's [aggregator]: {str(error).removeprefix('Aggregator: ')}"
            ) from None

    def _open(self) -> None:
        saved = self._saved
        self.aggregator = (
            self._loaded(self._folder / Path(saved.file).name) if saved else self._new(self._fleet)
        )
        if saved and saved.options != self._options:
            with self.aggregator as old:
                self.aggregator = self._new(old.fleet)
                self.aggregator.take_over(old)
            log.info("The settings in [aggregator] have changed. What was learnt of the fleet is kept.")
        self._listed = roster.settings_of(self.aggregator.fleet)
        self._listed.update(pd.DataFrame(saved.listed if saved else {}))
        self.begun, self._stepped = bool(saved), saved.number if saved else 0

    def _with_returners(self, stay: Any) -> Any:
        """A table may be cut short by mistake. If its loads soon return, go back to before they left."""
        path, before = self._folder / _BEFORE, self._before
        if before and self.number - before[0] > self._keys.steps_in(_RETURN_S):
            before = self._before = None
        if before and len(returned := roster.unchanged(before[1], self._fleet)) > len(stay):
            loaded = self._loaded(path)
            self.close()
            self.aggregator, self._stepped, self.begun = loaded, before[0], True
            self._listed = roster.settings_of(before[1])
            return returned
        if not before and self.is_sound and len(stay) < len(self.aggregator.fleet):
            with suppress(InputError):  # on a full disk, which the next checkpoint reports
                self.aggregator.save(path)
                self._before = self._stepped, self.aggregator.fleet
        return stay

    def _fail(self, error: Exception) -> None:
        self._broken = True
        cause = error if isinstance(error, InputError) else repr(error)
        self._notices.fault("controller", f"The controller failed, and goes back to its checkpoint: {cause}")

    def _mend(self) -> None:
        """What it was doing may be half done, so nothing of it is kept."""
        self.close()
        self._open()
        self._follow(roster.unchanged(self.aggregator.fleet, self._fleet))
        self._broken = False

    def _follow(self, stay: Any) -> bool:
        """Returns whether the customers' settings have changed."""
        is_revised = False
        if len(stay):
            if not len(stay) == len(self.aggregator.fleet) == len(self._fleet):
                roster.follow(self.aggregator, self._fleet, stay)
            edited = roster.follow_customers(self.aggregator, self._fleet, self._listed.loc[stay])
            is_revised = edited is not None
            self._record_edits(edited or {})
            self._listed = roster.settings_of(self._fleet)
        else:
            self.close()
            folder.forget(self._folder)
            self._saved = None
            self._open()
        same_order = np.array_equal(self.aggregator.fleet.load, self.inbox.loads.names)
        if not same_order or len(stay) < len(self._fleet):
            self.inbox.change(self.aggregator.fleet, stay[pd.Index(stay).isin(self.inbox.loads.names)])
        return is_revised

    def _record_edits(self, edited: dict[str, dict[str, Any]]) -> None:
        """As the messages that they stand for, or the record would take a customer's older word."""
        for name, values in edited.items() if self.time_s else ():
            for load, value in values.items():
                payload = encoded({"time": self.time_s, name: value}).encode()
                self.inbox.reader.accepted.append(
                    Message(f"{self._keys.mqtt.prefix}/load/{level(load)}", payload)
                )

    def _step(self, step: Step, chosen: Broadcast | None) -> Step:
        aggregator, inbox, keys = self.aggregator, self.inbox, self._keys
        ambient_c = keys.ambient_c if math.isnan(inbox.ambient_c) else inbox.ambient_c
        if ambient_c is None or not (self.begun or inbox.loads.has_samples):
            return step
        if self.begun:
            aggregator.skip(min(self.number - self._stepped - 1, limits.STEPS))
        aggregator.time = dt.datetime.fromtimestamp(step.time, dt.UTC)
        reported = False
        # A report that comes while the last is being learnt would make this step finish that at once.
        for report in () if aggregator.health["learning"] else inbox.reports(self.begun, ambient_c):
            aggregator.report(**report)
            reported = True
        if changes := inbox.loads.changes(aggregator.fleet):
            aggregator.update_thermostats(**changes)
        if not (self.begun or reported):
            return step
        if not chosen:
            self.commitments.plan(step.time, aggregator, ambient_c)
        own_kw = aggregator.baseline_kw(ambient_c)
        step = self._asked(replace(step, ambient_c=ambient_c, baseline_kw=own_kw, left_alone_kw=own_kw))
        measured = ambient_c, inbox.readings_kw
        limited = [name for name in aggregator.fleet.substations if name in keys.limit_kw]
        limit_kw = {name: keys.limit_kw[name] for name in limited} or None
        self._event_s = step.time if step.state == "event" else self._event_s
        recovering = float(np.clip(1 - abs(step.time - self._event_s) / _RECOVERY_S, 0, 1))
        if chosen:
            sent = aggregator.step_open_loop(chosen, *measured)
        elif step.state in ("following", "event"):
            share = keys.comfort_share if step.comfort_share is None else step.comfort_share
            share = min(max(share, recovering * keys.comfort_share), keys.comfort_share)
            sent = aggregator.step(step.setpoint_kw or 0.0, *measured, limit_kw=limit_kw, comfort_share=share)
        else:
            sent = aggregator.hand_back(*measured, limit_kw=limit_kw, gradually=recovering > 0)
        self._margin_kw = 2 * (known(sent.uncertainty_kw) or 0.0) + float(aggregator.fleet.rated_kw.mean())
        self.begun, self._stepped = True, self.number
        inbox.expect(sent.estimated_kw)
        self._by_zone |= bool(sent.zone_bands)
        return replace(
            step,
            bands=sent.bands.tolist(),
            comfort_share=sent.comfort_share,
            saturated=sent.saturated,
            estimated_kw=known(sent.estimated_kw),
            uncertainty_kw=known(sent.uncertainty_kw),
        )

    def _asked(self, step: Step) -> Step:
        keys, commitments = self._keys, self.commitments
        stale_steps = keys.steps_in(keys.stale_s) if keys.stale_s else _STALE_STEPS
        asked = self.inbox.setpoint if self.number - self.inbox.setpoint_at <= stale_steps else None
        step = by_bid(step, asked, commitments.bids.at(step.time), keys.market.has_signal)
        self.lacks_signal = step.state == "no_setpoint" and bool(step.shed_kw or step.add_kw)
        return by_events(step, commitments.events, self._margin_kw)
