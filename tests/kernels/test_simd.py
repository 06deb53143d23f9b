"""Every vector operation against NumPy. The kernels here are not cached, so the operations share a few."""

import os

import numba
import numpy as np
import pytest
from gnuradio.xlmimo.phy.simd import hints, transposition
from gnuradio.xlmimo.phy.simd import memory as m
from gnuradio.xlmimo.phy.simd import vectors as v
from gnuradio.xlmimo.phy.simd.planes import aligned_zeros
from gnuradio.xlmimo.phy.simd.vectors import SHORT_WIDTH, WIDTH

RNG = np.random.default_rng(0)
A, B = RNG.normal(0, 3, (2, WIDTH)).astype(np.float32)
B[1] = A[1]
Z, W = A + 1j * B, B[::-1] - 0.5j * A
I, J = RNG.integers(-(2**15), 2**15, (2, SHORT_WIDTH)).astype(np.int16)  # noqa: E741
J[1] = I[1]

REAL = {
    "a + b": A + B,
    "2 - a": 2 - A,
    "a * -b": -A * B,
    "a / b": A / B,
    "v.multiply_add(a, b, 1)": A * B + 1,
    "v.broadcast(2.5)": 2.5,
    "v.real(z) - 2 * v.imag(z)": A - 2 * B,
    "v.power(z)": abs(Z) ** 2,
    "v.sqrt(v.absolute(a))": np.sqrt(abs(A)),
    "v.flip(a, b)": A * np.sign(B),
    "v.at_least(a, b)": np.maximum(A, B),
    "v.at_most(a, b)": np.minimum(A, B),
    "v.at_least(a * np.nan, b) + v.at_most(a * np.nan, 1)": B + 1,
    "v.where((a < b) | (a == b), 1, 0)": A <= B,
    "v.where((a > b) & ~(a > 1), 1, 0)": (A > B) & (A <= 1),
    "v.lane_numbers()": np.arange(WIDTH),
    "v.broadcast(v.any_lane(a == b) + 2 * v.any_lane(a > 99))": 1,
    "v.broadcast(v.lane_sum(a))": A.sum(),
    "v.broadcast(v.lane_max(a))": A.max(),
    "v.exp(-v.absolute(a)) * 100": np.exp(-abs(A)) * 100,
    "v.log(v.exp(v.broadcast(-1e9)))": -69,
    "v.log(v.power(z))": np.log(abs(Z) ** 2),
}
COMPLEX = {
    "z + w - a": Z + W - A,
    "z * -v.conj(w)": -Z * W.conj(),
    "z / b": Z / B,
    "v.multiply_add(z, w, z) + v.multiply_add(a, w, z)": Z * W + A * W + 2 * Z,
    "v.complex_of(b, a)": B + 1j * A,
    "v.where(a < b, z, 1)": np.where(A < B, Z, 1),
    "v.phasor(a * 2)": np.exp(2j * A),
    "v.broadcast(1 + 2j)": 1 + 2j,
    "m.broadcast_complex(given, (1, 2))": W[2],
}
SHORT = {
    "a + b": I + J,
    "a - b": I - J,
    "a * 3": I * np.int16(3),
    "-a ^ b": -I ^ J,
    "a >> 2": I >> 2,
    "v.flip(a, b)": np.where(J < 0, -I, I),
    "v.at_least(a, b)": np.maximum(I, J),
    "v.at_most(a, b)": np.minimum(I, J),
    "v.where((a < b) | (a == b), a, 7)": np.where(I <= J, I, 7),
    "v.short_lane_numbers() + v.broadcast_short(-3)": np.arange(SHORT_WIDTH) - 3,
    "v.broadcast_short(v.any_lane(a > b) + 2 * v.any_lane(a > a))": 1,
}
FLOAT_INPUTS = "z, w = m.load_complex(given, (0, 0)), m.load_complex(given, (1, 0)); a, b = v.real(z), v.imag(z)"
SHORT_INPUTS = "a, b = m.load(given, (0, 0)), m.load(given, (1, 0))"
PLANES = np.array([[Z.real, Z.imag], [W.real, W.imag]], np.float32)


def evaluate(inputs, expressions, given, out):
    lines = [inputs, *(f"m.store(out, ({row}, 0), {text})" for row, text in enumerate(expressions))]
    scope = {"v": v, "m": m, "np": np}
    exec("def run(given, out):\n    " + "\n    ".join(lines), scope)
    numba.njit(scope["run"])(given, out)
    return out


def assert_each(expressions, found, tolerance):
    for (text, expected), row in zip(expressions.items(), found, strict=True):
        np.testing.assert_allclose(row, expected, rtol=tolerance, atol=tolerance, err_msg=text)


@pytest.mark.slow
def test_real_operations():
    assert_each(REAL, evaluate(FLOAT_INPUTS, REAL, PLANES, aligned_zeros(len(REAL), WIDTH)), 1e-5)


def test_complex_operations():
    out = evaluate(FLOAT_INPUTS, COMPLEX, PLANES, aligned_zeros(len(COMPLEX), 2, WIDTH))
    assert_each(COMPLEX, out[:, 0] + 1j * out[:, 1], 1e-5)


def test_int16_operations_wrap_round():
    assert_each(SHORT, evaluate(SHORT_INPUTS, SHORT, np.array([I, J]), np.zeros((len(SHORT), SHORT_WIDTH), "i2")), 0)


def test_moves_and_hints():
    @numba.njit
    def run(interleaved, planes, square, transposed):
        m.prefetch(square, (0, 10**9))
        hints.prefetch_address(0)
        m.store(planes, (0, 0), m.load_interleaved(interleaved, (1, 0)))
        m.transpose(square, (0, 1), 2 * WIDTH, hints.one_vector_wide((transposed, 1))[0], (0, 0), WIDTH)

    pair, out = np.array([Z, W], np.complex64), aligned_zeros(WIDTH, WIDTH)
    square = RNG.normal(size=(WIDTH, 2 * WIDTH)).astype(np.float32)
    planes = aligned_zeros(1, 2, WIDTH)
    run(pair.view(np.float32), planes, square, out)
    assert np.array_equal(planes[0], [pair[1].real, pair[1].imag])
    assert np.array_equal(out, square[:, 1 : WIDTH + 1].T)


@pytest.mark.skipif("XLMIMO_TEST_LANES" not in os.environ, reason="no narrower width was asked for")
def test_the_width_is_the_one_asked_for():
    assert int(os.environ["XLMIMO_TEST_LANES"]) == WIDTH


def test_arrays_are_aligned_and_padded():
    assert aligned_zeros(3, 5).ctypes.data % 64 == 0
    assert [v.padded(count) for count in (0, 1, WIDTH, WIDTH + 1)] == [0, WIDTH, WIDTH, 2 * WIDTH]


@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (32, 2, 3, 1), (37, 5, 7, 2)])
def test_rows_to_lanes_and_back(shape):
    values, order = RNG.normal(size=shape).astype(np.float32), transposition.swapped(*shape[1:])
    lanes, back = np.ones((1, shape[2], shape[1], shape[3], v.padded(shape[0])), np.float32), np.empty_like(values)
    transposition.to_lanes(transposition.as_rows(values, np.float32), order, lanes)
    transposition.from_lanes(lanes, order, back)
    assert np.array_equal(lanes[0, ..., : shape[0]], values.transpose(2, 1, 3, 0))
    assert not lanes[..., shape[0] :].any()
    assert np.array_equal(back, values)
