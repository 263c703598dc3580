"""The compiled engine's loop for jumps: it calls programs over lanes, and keeps the lanes full."""

import numpy as np

from rare_is._jit._loops import call_program, compiled_in_place
from rare_is._jit._program import BLOCK
from rare_is.engines._kernel import _start, refill


@compiled_in_place
def run_jumps(
    programs: np.ndarray,
    data: tuple[np.ndarray, ...],
    generator: np.ndarray,
    lanes: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    slopes: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    score: np.ndarray,
    owners: np.ndarray,
    best: np.ndarray,
    counters: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    every: int,
    records: np.ndarray,
    record_owners: np.ndarray,
    budget: int,
) -> None:
    """Step until all paths end, `records` is full, or `budget` rounds are done.

    As in `run_lanes`, a further call goes on. The programs, and their `data`, are those of the
    step, the control, the gradient, the score and the random numbers.
    """
    state, random, factors, taken = lanes
    terms, index, sums, mixing, gradients = slopes
    n_lanes, started, n_records = counters[0], counters[1], counters[2]
    while n_lanes < len(owners) and started < len(starts):
        _start(state, owners, best, n_lanes, starts, started)
        n_lanes, started = n_lanes + 1, started + 1
    for _ in range(budget):
        if n_lanes == 0 or (every > 0 and n_records + n_lanes > len(records)):
            break
        if every > 0:
            if programs[3]:
                call_program(programs[3], state, score, score, score, data[3], n_lanes)
            notes = records, record_owners, n_records
            n_records = _note(state, score, programs[3], owners, best, n_lanes, every, *notes)
        call_program(programs[4], generator, random, random, random, random, n_lanes)
        if programs[1]:
            call_program(programs[1], state, random, factors, taken, data[1], n_lanes)
        ended = call_program(programs[0], state, random, factors, taken, data[0], n_lanes)
        if programs[2]:
            call_program(programs[2], taken, terms, index, index, data[2], n_lanes)
            _gather(state, taken, terms, index, owners, n_lanes, sums, mixing, gradients)
        if ended:
            n_lanes, started = refill(state, owners, best, n_lanes, starts, started, ends)
    counters[0], counters[1], counters[2] = n_lanes, started, n_records


@compiled_in_place
def _note(
    state: np.ndarray,
    score: np.ndarray,
    is_scored: int,
    owners: np.ndarray,
    best: np.ndarray,
    n_lanes: int,
    every: int,
    records: np.ndarray,
    record_owners: np.ndarray,
    n_records: int,
) -> int:
    """Record the lanes that have beaten their best score, or have just made a wanted jump."""
    last = state.shape[1] - 1
    for lane in range(n_lanes):
        block, slot = np.uint64(lane) // np.uint64(BLOCK), np.uint64(lane) % np.uint64(BLOCK)
        merit = score[block, 0, slot] if is_scored else state[block, last - 3, slot]
        if not merit > best[lane] or (not is_scored and np.uint32(merit) % np.uint32(every)):
            continue
        for row in range(last):
            records[n_records, row] = state[block, row, slot]
        best[lane], records[n_records, last] = merit, score[block, 0, slot]
        record_owners[n_records] = owners[lane]
        n_records += 1
    return n_records


@compiled_in_place
def _gather(
    state: np.ndarray,
    taken: np.ndarray,
    terms: np.ndarray,
    index: np.ndarray,
    owners: np.ndarray,
    n_lanes: int,
    sums: np.ndarray,
    mixing: np.ndarray,
    gradients: np.ndarray,
) -> None:
    """Add each lane's terms, in threes, to its path's sums; share those out as an epoch ends."""
    size, epoch_row = sums.shape[1], state.shape[1] - 5
    for lane in range(n_lanes):
        block, slot = np.uint64(lane) // np.uint64(BLOCK), np.uint64(lane) % np.uint64(BLOCK)
        path = np.uint64(owners[lane])
        for group in range(index.shape[1]):
            position = np.uint64(np.uint32(index[block, np.uint64(group), slot]))
            if position < np.uint64(size - 2):
                for k in range(3):
                    sums[path, position + np.uint64(k)] += terms[
                        block, np.uint64(3 * group + k), slot
                    ]
        epoch = taken[block, epoch_row - 1, slot]
        if state[block, epoch_row, slot] != epoch or state[block, epoch_row + 4, slot] != 0:
            shares = mixing[min(int(epoch), len(mixing) - 1)]
            for knot in range(len(shares)):
                if shares[knot] != 0:
                    for k in range(size):
                        gradients[path, knot, k] += shares[knot] * sums[path, k]
            for k in range(size):
                sums[path, k] = 0
