"""The spread of energy loss: its variance, and Vavilov's distribution (Sov. Phys. JETP 5, 749, as the paper gives it).

Losses here are in units of the largest single transfer ε_max, and κ = ξ t / ε_max.
"""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dbs_plugin.physics.constants import MIN_TABLE_MEV
from dbs_plugin.physics.kinematics import beta2, max_electron_energy_mev
from dbs_plugin.physics.stopping import rutherford_mev_mm
from dbs_plugin.physics.tables import Floats
from heterogeneity.arrays import empty
from heterogeneity.compiled import compiled
from heterogeneity.helpers import compiled_helper
from heterogeneity.materials import Material

_SERIES_LIMIT = 12.0  # below it the power series loses under five digits; above it the continued fraction is quick


def straggling_mev2_mm(material: Material, energy_mev: ArrayLike) -> Floats:
    """Variance of the energy loss per mm of path: ξ ε_max (1 − β²/2)."""
    energy = np.maximum(energy_mev, MIN_TABLE_MEV)
    return rutherford_mev_mm(material, energy) * max_electron_energy_mev(energy) * (1 - beta2(energy) / 2)


def vavilov_cumulative(kappa: float, beta_squared: float) -> tuple[Floats, Floats]:
    """Losses about the mean, in units of ε_max, and the probability of a smaller loss.

    From κ = 0.001 up, the grid resolves the peak to 0.1%; thinner layers keep their tail but have a blurred peak.
    """
    sigma = math.sqrt(kappa)
    lowest, highest = -min(7 * sigma, kappa * (8 + abs(math.log(kappa)))), 7 * sigma + 3
    wanted = (highest - lowest) / min(kappa / 8, sigma / 24)
    points = 2 ** min(math.ceil(math.log2(wanted)), 15)
    step = (highest - lowest) / points
    frequency = 2 * np.pi * np.fft.rfftfreq(points, step)
    exponent = kappa * vavilov_exponent(frequency[None, :], np.array([beta_squared]))[0]
    if points < wanted:  # smooth what the grid cannot hold, so that the transform does not ring
        exponent -= (frequency * step) ** 2
    mass = np.maximum(np.fft.irfft(np.exp(exponent + 1j * frequency * lowest), points), 0.0)
    return lowest + step * (np.arange(points) + 0.5), np.cumsum(mass) / mass.sum()


@compiled(nogil=True)
def vavilov_exponent(frequency: Floats, beta_squared: Floats) -> NDArray[np.complex128]:
    """g(y) = ∫₀¹ (exp(−iyx) − 1 + iyx)(1 − β²x)/x² dx, for a row of frequencies y per β².

    exp(κ g) is the Fourier transform of Vavilov's distribution about its mean.
    """
    exponent = empty(frequency.shape, np.complex128)
    for row in range(frequency.shape[0]):
        for column in range(frequency.shape[1]):
            y = frequency[row, column]
            z, wave = complex(0.0, y), complex(math.cos(y), -math.sin(y))
            ein = _entire_exponential_integral(y, wave)
            exponent[row, column] = z * ein - z + 1 - wave - beta_squared[row] * (z - ein)
    return exponent


@compiled_helper()
def _entire_exponential_integral(y: float, wave: complex) -> complex:
    """Ein(iy) = γ + ln y − Ci(y) + i Si(y), without the cost of importing scipy. `wave` is exp(−iy)."""
    if y < _SERIES_LIMIT:
        term, even, odd = y, 0.0, y
        for n in range(2, 12 + int(3.0 * y), 2):
            term *= y * (1.0 / n)
            even += term * (1.0 / n)
            term *= -y * (1.0 / (n + 1))
            odd += term * (1.0 / (n + 1))
        return complex(even, odd)
    above, below = 0j, 1 + 0j  # a continued fraction, kept as a ratio to spare the divisions
    for n in range(12, -1, -1):
        above, below = max(n * n, 1) * below, complex(2 * n + 1, y) * below - above
    return complex(np.euler_gamma + math.log(y), math.pi / 2) + wave * above / below
