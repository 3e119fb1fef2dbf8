"""Each entry of these hops holds the number of its draw, so a wrong pairing shows."""

import gymnasium as gym
import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import ris_baselines
from ris_gym import InputError, InputWarning, load_channels, save_channels

SIZES = {"K": 3, "M": 4, "L": 2}
GRID = 1j * (1 + np.arange(40)).reshape(5, 8)
SQUARE = GRID[:, :5]
pytestmark = pytest.mark.filterwarnings("error::ris_gym.InputWarning")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def hop(labels, axes):
    sizes = iter(labels.shape)
    shape = [next(sizes) if letter == "B" else 1 for letter in axes]
    return np.tile(labels.reshape(shape), [SIZES.get(letter, 1) for letter in axes])


def load(kind="npz", **hops):
    arrays = {name: hop(*each) for name, each in hops.items()}
    path = f"hops.{kind}"
    if kind == "npz":
        np.savez(path, **arrays)
    elif kind == "mat":
        scipy.io.savemat(path, arrays)
    elif kind == "h5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
    else:
        path = [f"{name}.npy" for name in arrays]
        for name, array in arrays.items():
            np.save(name, array)
    cascade = load_channels(path, " ".join(f"{name}={axes}" for name, (_, axes) in hops.items()))
    return {name: part.reshape(len(part), -1)[:, 0] for name, part in cascade.parts().items()}


@pytest.mark.parametrize("kind", ["npz", "mat", "h5", "npy"])
def test_draw_axes_in_other_orders_are_matched_by_size(kind):
    read = load(kind, T=(GRID.T, "BMLB"), H=(GRID, "BKMB"), D=(GRID.T[:, None], "KLBBB"))
    for labels in read.values():
        assert_array_equal(labels, GRID.ravel())


def test_a_hop_is_repeated_along_a_draw_axis_that_it_lacks():
    read = load(H=(GRID[:, 0], "BKM"), T=(GRID, "BMLB"), D=(GRID[0], "KLB"))
    assert_array_equal(read["T"], GRID.ravel())
    assert_array_equal(read["H"], np.repeat(GRID[:, 0], 8))
    assert_array_equal(read["D"], np.tile(GRID[0], 5))


@pytest.mark.parametrize(
    ("H", "T", "message"),
    [
        ((SQUARE, "BKMB"), (SQUARE.T, "BMLB"), "equal size"),
        ((SQUARE, "BBKM"), (SQUARE.T, "MLBB"), "equal size"),
        ((SQUARE, "BBKM"), (SQUARE[0], "BML"), "equal size"),
        ((GRID, "BBKM"), (GRID.reshape(4, 10), "BBML"), "H has 5 by 8, T has 4 by 10"),
        ((GRID, "KMBB"), (GRID.T.ravel(), "MLB"), "H has 5 by 8, T has 40"),
    ],
)
def test_draws_that_sizes_cannot_match_are_refused(H, T, message):
    with pytest.raises(InputError, match=f"{message}.*along one axis"):
        load(H=H, T=T)


def test_equal_draw_axes_that_are_stored_alike_are_paired_with_a_warning():
    with pytest.warns(InputWarning, match="paired in their stored order"):
        read = load(H=(SQUARE, "KMBB"), T=(SQUARE, "MLBB"))
    assert_array_equal(read["H"], read["T"])


def test_cells_in_other_orders_are_matched_or_refused():
    def cells(labels, *shape):
        grid = np.empty(labels.shape, object)
        for place in np.ndindex(labels.shape):
            grid[place] = np.full(shape, labels[place])
        return grid

    scipy.io.savemat("cells.mat", {"h": cells(GRID, 3, 4), "g": cells(GRID.T, 4, 2)})
    read = load_channels("cells.mat", "H=BBKM T=BBML", "H=h{:,:} T=g{:,:}")
    assert_array_equal(read.H[:, 0, 0, 0], read.T[:, 0, 0])
    for names in ("H=h{:} T=g{:}", "H=h{:,:} T=g{:,:}"):
        with pytest.raises(InputError, match="different grids"):
            load_channels("cells.mat", "H=BKM T=BML", names)


def test_numbered_files_in_other_orders_are_refused():
    for row, column in np.ndindex(2, 3):
        np.save(f"h{row}_{column}", np.full((3, 4), GRID[row, column]))
        np.save(f"g{column}_{row}", np.full((4, 2), GRID[row, column]))
    files = [name for r, c in np.ndindex(2, 3) for name in (f"h{r}_{c}.npy", f"g{c}_{r}.npy")]
    with pytest.raises(InputError, match="H has 2 by 3, T has 3 by 2"):
        load_channels(files, "H=BKM T=BML", "H=h*_* T=g*_*")


def test_a_direct_path_alone_is_a_link_without_a_surface(normal):
    D = normal(1, 4, 6)  # With one user, maximum-ratio transmission is optimal.
    np.save("Hd.npy", D)
    cascade = load_channels("Hd.npy", "D=KLB")
    save_channels("saved.mat", cascade)
    link = {"power_dbm": 0, "noise_dbm": 0, "sinr_threshold": 0}
    task = gym.make("TransRISMultiFeed-v0", channels="saved.mat", **link).unwrapped.task
    rates = np.log2(1 + np.sum(abs(D[0]) ** 2, 0))
    assert_allclose(ris_baselines.solve(task, cascade, "fast").score, rates, rtol=1e-4)
