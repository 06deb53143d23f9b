"""Interference rejection combining (IRC): a new start on a whitened grid, if the noise comes from some directions."""

import numpy as np

from ...core.arena import Arena, empty, zeros
from ...core.slot import Group
from ...simd.jit import inner_kernel, lean_kernel
from ...simd.vectors import WIDTH, load, load_complex, store
from ..irc import covariance_of, mix_antennas, whitening
from .ls import add_covariance
from .noise import LEAST_NOISE, LEAST_NOISE_VECTORS

_COLOURED = 0.02  # The share of a whitening matrix off its diagonal from which it is worth a new start.
# Eigenvalues that are d from 1 put d^2 in the antennas' squared correlations, and about d^2 / 4 in that share.
_CORRELATED = 1.5 * _COLOURED
_SIGMAS = 2.0  # By which the squared correlations must exceed their sum in white noise.
_FEW_ANTENNAS = 16  # With more, BLAS finds the covariance sooner than the test for correlations does.


@inner_kernel
def may_be_coloured(arena: Arena, group: Group) -> bool:
    """A quick test, which spares most groups the eigenvectors. It leaves the group's `clean_residual`."""
    residual, rows, mask = group.residual, group.reference_rows, group.clean_mask
    antennas, _, _, lanes = group.y.shape
    if group.clean_elements < LEAST_NOISE_VECTORS or antennas == 1:
        return False
    group.clean_residual = clean = empty(arena, (antennas, len(rows), 2, lanes), np.float32)
    for antenna in range(antennas):
        for place, row in enumerate(rows):
            for lane in range(0, lanes, WIDTH):
                store(
                    clean,
                    (antenna, place, lane),
                    load_complex(residual, (antenna, row, lane)) * load(mask, (row, lane)),
                )
    if antennas > _FEW_ANTENNAS:
        return True
    covariance = zeros(arena, (antennas, antennas), np.complex128)
    for place in range(len(rows)):
        add_covariance(clean, place, 0, lanes, 1.0, covariance)
    return excess_correlation(covariance, group.clean_elements * group.noise_freedom) > _CORRELATED * antennas


@lean_kernel
def excess_correlation(covariance: np.ndarray, count: float) -> float:
    """The sum of the antennas' squared correlations, less what chance gives; or 0 if chance may have given it all.

    It reads the lower triangle of a covariance of `count` vectors.
    """
    antennas, beyond_chance = len(covariance), 0.0
    for one in range(antennas):
        for other in range(one):
            powers, entry = covariance[one, one].real * covariance[other, other].real, covariance[one, other]
            if powers > 0:
                beyond_chance += 2 * ((entry.real**2 + entry.imag**2) / powers - 1 / count)
    return beyond_chance if beyond_chance > _SIGMAS * np.sqrt(2) * antennas / count else 0.0


def whiten_if_coloured(group: Group) -> bool:
    count, level = round(group.clean_elements), group.level
    covariance = covariance_of(group.clean_residual, count)
    if excess_correlation(covariance, count * group.noise_freedom) <= _CORRELATED * len(level):
        return False
    matrix = whitening(covariance + np.diag(LEAST_NOISE * level), count)
    shares = np.abs(matrix * np.sqrt(np.where(level > 0, group.noise, 0))[:, None]) ** 2
    if shares.trace() >= (1 - _COLOURED) * shares.sum():
        return False
    mix_antennas(group.y, matrix)
    return True
