import numpy as np
import pytest
from support.drops import assert_drops, drops
from support.recordings import save_mat, save_mat73, save_npz

RNG = np.random.default_rng(0)
DROPS = (RNG.normal(size=(5, 8, 3, 2)) @ [1, 1j]).astype(np.complex64)
COEFF = RNG.normal(size=(8, 3, 4, 2, 2)) @ [1, 1j]
DELAY = RNG.uniform(1e-6, 2e-6, (4, 2))


@pytest.mark.parametrize(
    ("name", "save", "axes", "sizes"),
    [
        ("h.npz", save_npz, (0, 1, 2), ()),
        ("h.mat", save_mat, (1, 2, 0), ()),
        ("h.mat", save_mat73, (1, 2, 0), ()),
        ("h.mat", save_mat, (0, 1, 2), (8, 3)),
        ("h.npz", save_npz, (1, 2, 0), (8, 3)),
        ("h.npz", save_npz, (0, 2, 1), (8, 3)),
        ("h.mat", save_mat, (2, 1, 0), (8, 3)),
    ],
)
@pytest.mark.parametrize("scale", [1.0, 1e-30])
def test_matrices_in_any_order_and_at_any_scale_are_the_same_drops(tmp_path, name, save, axes, sizes, scale):
    path = save(tmp_path / name, H=DROPS.transpose(axes) * scale, carrier=np.array(3.5e9))
    assert_drops(path, DROPS, *sizes)


def test_a_choice_of_arrays_is_the_users_to_make(tmp_path):
    path = save_npz(tmp_path / "h.npz", near=DROPS, far=DROPS[:2])
    with pytest.raises(ValueError, match=r"h.npz:NAME, from near \[5, 8, 3\], far"):
        drops(path)
    with pytest.raises(ValueError, match="Did you mean 'far'"):
        drops(f"{path}:farr")
    assert_drops(f"{path}:far", DROPS[:2])


@pytest.mark.parametrize(
    ("array", "sizes", "message"),
    [
        (DROPS.swapaxes(1, 2), (), "more users than antennas"),
        (DROPS, (16, 3), "no matrix of 16 antennas"),
        (DROPS, (8, 6), "fewer than the 6"),
        (DROPS[0, 0], (), r"\[antenna, user\]"),
        (DROPS * np.nan, (), "NaN"),
        (DROPS * 0, (), "zero"),
    ],
)
def test_what_is_no_channel_is_refused(tmp_path, array, sizes, message):
    with pytest.raises(ValueError, match=message):
        drops(save_npz(tmp_path / "h.npz", h=array), *sizes)


def test_drops_come_in_turn(tmp_path):
    found = drops(save_npz(tmp_path / "h.npz", h=DROPS), count=7, users=2, subcarriers=2, spacing=2e6)
    expected = DROPS[np.arange(7) % 5, :, :2] / np.sqrt(np.mean(np.abs(DROPS) ** 2))
    np.testing.assert_allclose(found, np.stack([expected] * 2, axis=1), atol=1e-5)


def links_of_users():
    """As QuaDRiGa gives a downlink: a struct for each user, with as many paths as it has."""
    links = [(COEFF[None, :, user], DELAY) for user in range(3)]
    links[1] = (np.pad(links[1][0], [(0, 0), (0, 0), (0, 2), (0, 0)]), np.pad(DELAY, [(0, 2), (0, 0)]))
    return np.array(links, [("coeff", object), ("delay", object)])


@pytest.mark.parametrize(
    ("save", "variables"),
    [
        (save_mat, {"coeff": COEFF, "delay": DELAY}),
        (save_mat73, {"coeff": COEFF, "delay": np.broadcast_to(DELAY, COEFF.shape)}),
        (save_mat, {"h_coeff": COEFF.swapaxes(0, 1), "h_delay": DELAY}),
        (save_mat, {"c": links_of_users()}),
    ],
)
def test_quadriga_arrays_give_their_frequency_response(tmp_path, save, variables):
    frequencies = np.arange(-20, 21) * 1e5
    turned = np.exp(-2j * np.pi * frequencies[:, None] * (DELAY[:, 1] - DELAY[:, 1].min()))
    expected = np.einsum("mnp,kp->kmn", COEFF[..., 1], turned) / np.sqrt(4 * np.mean(np.abs(COEFF) ** 2))
    found = drops(save(tmp_path / "c.mat", **variables), count=2, subcarriers=41, spacing=1e5)
    np.testing.assert_allclose(found[1], expected, atol=1e-5)


@pytest.mark.parametrize(("delay", "message"), [(DELAY * 1e9, "in seconds"), (DELAY[:3], "path, snapshot")])
def test_delays_that_do_not_fit_are_refused(tmp_path, delay, message):
    with pytest.raises(ValueError, match=message):
        drops(save_mat(tmp_path / "c.mat", coeff=COEFF, delay=delay))


@pytest.mark.parametrize("names", [("H_r", "H_i"), ("Hre", "Him"), ("real", "imag"), ("h_I", "h_Q"), ("H.re", "H.im")])
def test_real_and_imaginary_parts_are_one_channel_even_if_one_is_named(tmp_path, names):
    path = save_npz(tmp_path / "h.npz", **{names[1]: DROPS.imag, names[0]: DROPS.real})
    for source in (path, *(f"{path}:{name}" for name in names)):
        assert_drops(source, DROPS)


def test_parts_on_a_last_axis_in_records_or_in_two_files(tmp_path):
    np.save(tmp_path / "axis.npy", np.stack([DROPS.real, DROPS.imag], axis=-1))
    np.save(tmp_path / "records.npy", np.rec.fromarrays([DROPS.real, DROPS.imag], names="re,im"))
    (tmp_path / "two").mkdir()
    np.save(tmp_path / "two/h_real.npy", DROPS.real)
    np.save(tmp_path / "two/h_imag.npy", DROPS.imag)
    for name in ("axis.npy", "records.npy", "two"):
        assert_drops(tmp_path / name, DROPS)


def test_a_last_axis_that_may_be_two_users_needs_their_number(tmp_path):
    parts = np.stack([DROPS[0].real, DROPS[0].imag], axis=-1)
    path = save_npz(tmp_path / "h.npz", h=parts)
    with pytest.raises(ValueError, match="state the number of users"):
        drops(path)
    assert_drops(path, DROPS[:1], None, 3)
    assert_drops(path, parts, None, 2)


@pytest.mark.parametrize(
    "save",
    [
        lambda base, h: np.save(base, h),
        lambda base, h: save_mat(base.with_suffix(".mat"), h=h.T, carrier=3.5e9),
        lambda base, h: save_npz(base.with_suffix(".npz"), H_r=h.real, H_i=h.imag),
    ],
)
def test_a_folder_has_a_file_for_each_user_in_the_order_of_their_numbers(tmp_path, save):
    for user, number in enumerate((2, 9, 10)):
        save(tmp_path / f"user{number}", DROPS[:, :, user])
    (tmp_path / "notes.txt").write_text("measured in the hall")
    assert_drops(tmp_path, DROPS)
    save(tmp_path / "user11", DROPS[:2, :, 0])
    with pytest.raises(ValueError, match="differ in antennas or drops"):
        drops(tmp_path)


@pytest.mark.parametrize("save", [save_mat, save_mat73])
def test_what_quadrigas_mat_save_writes(tmp_path, save):
    saved = {"ChannelDims": np.int64([[1, 3, 1, 1]]), "Order": np.uint16([[1, 2, 3, 0]])}
    for user in range(3):
        fields = {"Coeffs": COEFF[:, [user]], "Delays": DELAY, "Initial_position": 1, "rx_position": np.ones((3, 2))}
        saved |= {f"channel_{user + 1:05}_{field}": value for field, value in fields.items()}
    files = save_mat(tmp_path / "plain.mat", coeff=COEFF, delay=DELAY), save(tmp_path / "c.mat", **saved)
    np.testing.assert_array_equal(*(drops(file, count=3, subcarriers=41, spacing=1e5) for file in files))
    with pytest.raises(ValueError, match="several base stations"):
        drops(save(tmp_path / "c.mat", **saved | {"ChannelDims": np.int64([[3, 2, 1, 1]])}))
