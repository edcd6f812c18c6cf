"""Devices say how each kind of load behaves. Every part of the loop that needs physics asks them."""

from aggregator.devices.device_set import DeviceSet
from aggregator.devices.envelope import Envelope
from aggregator.devices.inputs import Inputs, Thermostats
from aggregator.devices.interface import Column, Device, Setup
from aggregator.devices.noise import Noise

__all__ = ["Column", "Device", "DeviceSet", "Envelope", "Inputs", "Noise", "Setup", "Thermostats"]
