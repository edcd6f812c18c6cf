"""A walk-in freezer: air beside a mass of food, and a door that opens at random. Its figures are made up."""

from aggregator import register
from aggregator.devices import Column, Device


@register("freezer")
class Freezer(Device):
    heating = False
    states = ("air_c", "food_c")  # the thermostat senses the first
    columns = {
        "cop": Column(1.5),
        "wall_kw_per_c": Column(uncertainty=0.2),  # with an uncertainty, a column is learnt from reports
        "air_kwh_per_c": Column(0.4, uncertainty=0.2),
        "food_kwh_per_c": Column(6.0),
        "food_kw_per_c": Column(0.5),
        "doors_per_h": Column(4.0, least=0.0),
        "door_kwh": Column(0.1, least=0.0),  # the heat that a mean opening lets in
    }
    typical = {
        "rated_kw": (3.0, 4.5),
        "setpoint_c": (-20.0, -18.0),
        "deadband_c": (1.5, 2.5),
        "indoor_c": (18.0, 22.0),
        "wall_kw_per_c": (0.045, 0.075),
        "air_kwh_per_c": (0.3, 0.5),
    }

    def step(self, x, mode, inputs, noise):
        air_c, food_c = x
        step_h = self.setup.step_s / 3600
        wall_kwh = self.wall_kw_per_c * (inputs.ambient_c - air_c) * step_h
        food_kwh = self.food_kw_per_c * (food_c - air_c) * step_h
        door_kwh = noise.event(self.doors_per_h * step_h) * noise.exponential() * self.door_kwh
        removed_kwh = self.cop * self.rated_kw * mode * step_h
        return (
            air_c + (wall_kwh + food_kwh + door_kwh - removed_kwh) / self.air_kwh_per_c,
            food_c - food_kwh / self.food_kwh_per_c,
        )
