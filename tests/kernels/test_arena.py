"""Records, the arena that they lie in, and calls from one kernel to another."""

import pickle

import numpy as np
import pytest
from gnuradio.xlmimo.phy.core.arena import empty, new, with_arena, zeros
from gnuradio.xlmimo.phy.simd.jit import inner_kernel, lean_kernel
from gnuradio.xlmimo.phy.simd.structs import Struct, address_of, array_field

pytestmark = pytest.mark.slow


class Leaf(Struct):
    number: int
    is_odd: bool
    share: float
    values: np.ndarray = array_field(np.float32, "row column")


class Branch(Struct):
    leaves: list[Leaf]
    last: Leaf


@inner_kernel
def make_leaf(arena, number, rows):
    leaf = new(arena, Leaf)
    leaf.number, leaf.is_odd, leaf.share = number, number % 2 == 1, number / 4
    leaf.values = zeros(arena, (rows, 3), np.float32)
    leaf.values[rows - 1, 2] = number
    return leaf


@lean_kernel
def make_branch(arena, rows):
    branch = new(arena, Branch)
    branch.leaves = empty(arena, 3, Leaf)
    for number in range(3):
        branch.leaves[number] = branch.last = make_leaf(arena, number + 1, rows)
    return address_of(branch)


@lean_kernel
def add_up(branch):
    total = 0.0
    for leaf in branch.leaves:
        total += leaf.share + leaf.values[-1, -1] * leaf.is_odd
    return total


@pytest.mark.parametrize("rows", [2, 5_000_000])
def test_python_reads_what_kernels_make_however_much_room_it_takes(rows):
    def work(arena):
        branch = Branch.at(make_branch(arena, rows))
        assert branch.last.address == branch.leaves[2].address and branch.last.values.ctypes.data % 64 == 0
        found = [(each.number, each.is_odd, each.share, each.values.shape, each.values.sum()) for each in branch.leaves]
        return found, add_up(branch)

    assert with_arena(work) == ([(n, n != 2, n / 4, (rows, 3), n) for n in (1, 2, 3)], 5.5)


def test_kernels_read_what_python_makes_and_a_copy_stands_alone():
    branch = Branch(
        leaves=[Leaf(is_odd=True, share=0.5, values=[[1, 2], [3, 4]]), Leaf(share=2, values=[[9]])], last=Leaf()
    )
    copy = pickle.loads(pickle.dumps(branch))
    branch.leaves[0].values[1, 1] = 7
    assert (add_up(branch), add_up(copy)) == (9.5, 6.5)


def test_work_within_work_has_an_arena_of_its_own():
    def outer(arena):
        branch = Branch.at(make_branch(arena, 2))
        with_arena(make_branch, 9)
        return branch.last.values.shape

    assert with_arena(outer) == (2, 3)
