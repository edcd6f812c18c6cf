"""The high-pass filter, and open-loop forcing."""

from scipy.signal import butter, sosfilt, sosfilt_zi

from aggregator.core.arrays import Floats
from aggregator.core.streams import stream
from aggregator.devices.broadcast import Broadcast


def high_pass(signal: Floats, cutoff_hz: float, step_s: float) -> Floats:
    """A causal second-order Butterworth filter, at rest on the first value."""
    sections = butter(2, cutoff_hz, "highpass", fs=1 / step_s, output="sos")
    return sosfilt(sections, signal, zi=sosfilt_zi(sections) * signal[0])[0]


def forcing(seed: int, steps: int, reversal: float, soc_step: float) -> list[Broadcast]:
    """s = |s − r_s|, threshold = threshold − r_soc (−1)^s, from 0.5   (Vrettos et al., eq. 16)."""
    sent = [Broadcast(0.5, bool(stream(seed, "first direction").integers(2)))]
    for turn, move in stream(seed, "forcing").random((steps, 2)):
        increase = sent[-1].increase != bool(turn < reversal)
        threshold = sent[-1].soc_threshold + (1 if increase else -1) * soc_step * move
        sent.append(Broadcast(float(min(max(threshold, 0), 1)), increase))
    return sent[1:]
