"""Seeded light curves with known content, for the timing tests and benchmark.

All but `generate_trend` return fractional variations about zero.
"""

import numpy as np
from scipy import signal

STEP = 5e-5


def build_time_grid(length, step=STEP):
    return np.arange(round(length / step)) * step


def generate_sinusoid(rng, time, frequency, rms, drift=0.0):
    """A line that passes `frequency` in mid-window and drifts by `drift` Hz per second."""
    t = time - time.mean()
    cycles = frequency * t + drift * t**2 / 2 + rng.uniform()
    return np.sqrt(2) * rms * np.cos(2 * np.pi * cycles)


def generate_lorentzian(rng, time, frequency, fwhm, rms):
    """A randomly driven, damped oscillator, started in its stationary state."""
    pole = np.exp((2j * np.pi * frequency - np.pi * fwhm) * (time[1] - time[0]))
    impulses = rng.normal(size=len(time)) + 1j * rng.normal(size=len(time))
    impulses[1:] *= np.sqrt(1 - abs(pole) ** 2)
    return rms * signal.lfilter([1], [1, -pole], impulses).real


def generate_coloured_noise(rng, time, spectrum, rms):
    """Noise with the power `spectrum(f)`, cut from a 16× longer curve to include leakage."""
    size = 16 * len(time)
    frequency = np.fft.rfftfreq(size, time[1] - time[0])[1:]
    coefficients = rng.normal(size=len(frequency)) + 1j * rng.normal(size=len(frequency))
    curve = np.fft.irfft(np.append(0, coefficients * np.sqrt(spectrum(frequency))), size)
    return rms * curve[: len(time)] / curve.std()


def generate_red_noise(rng, time, slope, rms):
    return generate_coloured_noise(rng, time, lambda f: f**-slope, rms)


def generate_trend(rng, time):
    """A smooth positive curve: a rise, decay, step, flare or power law of random scale."""
    length = time[-1]
    scale = length * 10 ** rng.uniform(-1.7, 0.5)
    x = (time - rng.uniform(0, length)) / scale
    shapes = [
        1 - np.exp(-time / scale),
        (1 - np.exp(-time / scale)) ** 2,
        np.exp(-time / scale),
        1 + np.tanh(x),
        np.exp(-(x**2)),
        1 / (1 + x**2),
        (time / length) ** rng.uniform(0.25, 4),
    ]
    return 1 + 10 ** rng.uniform(-2, 1.5) * shapes[rng.integers(len(shapes))]
