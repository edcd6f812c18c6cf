"""A plant written from the manual alone, as a user's own simulator would be."""

import numpy as np
import pandas as pd

# For tests of other parts. It gives the updates of CVXPY, as tests/demand shows, in a third of the time.
CLOSED_FORM = {"fusion": {"closed_form": True}}


def fleet_frame(loads=24, substations=2, seed=0, kind="heating", **columns):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "load": [f"house {k}" for k in range(loads)],
            "substation": [f"feeder {substations - k % substations}" for k in range(loads)],
            "kind": kind,
            "rated_kw": rng.uniform(5, 9, loads),
            "cop": rng.uniform(2, 3, loads),
            "resistance_c_per_kw": rng.uniform(1.5, 2.5, loads),
            "capacitance_kwh_per_c": rng.uniform(5, 9, loads),
            "setpoint_c": rng.uniform(19, 23, loads),
            "deadband_c": rng.uniform(0.25, 1, loads),
            **columns,
        }
    )


class Houses:
    def __init__(self, frame, process_c=5e-3, meter_kw=3.0, ambient_c=5.0, seed=1, loss=0.0):
        self.rng, self.process_c, self.meter_kw, self.ambient_c, self.loss = (
            np.random.default_rng(seed),
            process_c,
            meter_kw,
            ambient_c,
            loss,
        )
        self.rated, self.setpoint, self.band = (
            frame[name].to_numpy() for name in ("rated_kw", "setpoint_c", "deadband_c")
        )
        self.sign = np.where(frame["kind"] == "heating", 1, -1)
        self.a = np.exp(
            -10 / 3600 / (frame["resistance_c_per_kw"] * frame["capacitance_kwh_per_c"]).to_numpy()
        )
        self.lift = self.sign * (frame["resistance_c_per_kw"] * frame["cop"]).to_numpy() * self.rated
        self.members = np.array([frame["substation"] == name for name in frame["substation"].unique()])
        self.temperature = self.setpoint + self.band * self.rng.uniform(-0.5, 0.5, len(frame))
        duty = (self.setpoint - ambient_c) / self.lift
        self.on, self.baseline = self.rng.random(len(frame)) < duty, float(self.rated @ duty)
        self.zone = pd.factorize(frame.get("zone", frame["substation"]))[0]
        self.log = []

    @property
    def soc(self):
        return 0.5 + self.sign * (self.temperature - self.setpoint) / self.band

    def readings(self):
        return self.members @ (self.rated * self.on) + self.meter_kw * self.rng.standard_normal(
            len(self.members)
        )

    def obey(self, threshold, increase):
        self.follow(np.array([(threshold, 1) if increase else (0, threshold)]))

    def follow(self, bands):
        soc, (low, high) = self.soc, bands[self.zone if len(bands) > 1 else 0].T
        heard = self.rng.random(len(soc)) >= self.loss
        told = np.where(heard, (self.on | (soc <= low)) & (soc < high), self.on)
        self.on = np.where(soc <= 0, True, np.where(soc >= 1, False, told))
        calm = self.a * self.temperature + (1 - self.a) * (self.ambient_c + self.lift * self.on)
        self.temperature = calm + self.process_c * self.rng.standard_normal(len(soc))
        self.log.append((self.temperature, self.on))

    def history(self, steps, age=0):
        return tuple(
            np.array(part)
            for part in zip(*self.log[len(self.log) - age - steps : len(self.log) - age], strict=True)
        )


def drive(
    controller,
    houses,
    steps,
    period=90,
    age=0,
    sense=lambda temperature: temperature,
    read=lambda kw: kw,
    **more,
):
    """Follow a sine. Returns the tracking errors and the broadcasts."""
    errors, broadcasts = [], []
    for _ in range(steps):
        k = len(houses.log)
        if k == 0:
            controller.report(sense(houses.temperature), houses.on)
        elif k > age and (k - age) % period == 0:
            temperature, on = houses.history(period, age)
            controller.report(sense(temperature), on, age_steps=age)
        setpoint = houses.baseline * (1 + 0.3 * np.sin(k / 9))
        sent = controller.step(
            setpoint_kw=setpoint, ambient_c=houses.ambient_c, substation_kw=read(houses.readings()), **more
        )
        houses.follow(sent.bands)
        errors.append(houses.rated @ houses.on - setpoint)
        broadcasts.append(sent)
    return np.array(errors), broadcasts


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))
