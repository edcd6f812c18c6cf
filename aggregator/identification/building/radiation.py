"""Long-wave radiation between a building and the sky (Maasoumy et al., section 2.2)."""

from aggregator.core.arrays import Floats

KELVIN = 273.15
_STEFAN_BOLTZMANN = 5.670374e-8
_EMISSIVITY = 0.9  # of most building materials; the paper gives none
_CLOUD_HEIGHT, _CLOUD_COVER = 0.34, 0.8


def emitted_wm2(temperature_c: Floats) -> Floats:
    """Q_bldg = ε σ T⁴   (eq. 5)."""
    return _EMISSIVITY * _STEFAN_BOLTZMANN * (temperature_c + KELVIN) ** 4


def emitted_slope_wm2_per_k(temperature_c: Floats) -> Floats:
    return 4 * emitted_wm2(temperature_c) / (temperature_c + KELVIN)


def sky_wm2(ambient_c: Floats, humidity_pct: Floats) -> Floats:
    """Q_sky = (1 + K C²) 8.78e-13 T^5.852 RH^0.07195, with T in kelvin   (eq. 6)."""
    clouds = 1 + _CLOUD_HEIGHT * _CLOUD_COVER**2
    return clouds * 8.78e-13 * (ambient_c + KELVIN) ** 5.852 * humidity_pct.clip(1, 100) ** 0.07195
