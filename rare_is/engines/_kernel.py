"""The fused engine's loop: it calls compiled programs over lanes, and keeps the lanes full.

The programs come as addresses, so numba's disk cache holds this loop across problems.
"""

import numpy as np

from rare_is._jit._loops import call_program, compiled_in_place
from rare_is._jit._program import BLOCK


@compiled_in_place
def run_lanes(
    programs: np.ndarray,
    step_data: np.ndarray,
    control_data: np.ndarray,
    score_data: np.ndarray,
    generator: np.ndarray,
    state: np.ndarray,
    normal: np.ndarray,
    control: np.ndarray,
    index: np.ndarray,
    score: np.ndarray,
    owners: np.ndarray,
    best: np.ndarray,
    counters: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    gradients: np.ndarray,
    every: int,
    records: np.ndarray,
    record_owners: np.ndarray,
    rivals: np.ndarray,
    pushes: np.ndarray,
    ratios: np.ndarray,
    shift: float,
    budget: int,
) -> None:
    """Step until all paths end, `records` is full, or `budget` rounds are done.

    All progress is kept in the arguments, so a further call goes on. `counters` holds the
    numbers of lanes in use, of paths started and of rows recorded. Lanes in use come first.
    A negative `every` records that many paths, at steps with at most three significant bits.
    Each row of `rivals` is the address of another control's code, or 0, and that of its data. The
    log of its density over the control's goes to that row of `ratios`, whose last is scratch. A
    control moves the normal numbers by `shift` times its value.
    """
    noise_code, control_code, score_code, step_code = (
        programs[0],
        programs[1],
        programs[2],
        programs[3],
    )
    n_lanes, started, n_records = counters[0], counters[1], counters[2]
    n_rows, n_normals, n_terms = state.shape[1], normal.shape[1], index.shape[1]
    width, m = n_rows - 4, control.shape[1] - n_terms
    d = records.shape[1] - 4 - 2 * m
    while n_lanes < len(owners) and started < len(starts):
        _start(state, owners, best, n_lanes, starts, started)
        n_lanes, started = n_lanes + 1, started + 1
    for _ in range(budget):
        if n_lanes == 0 or (every != 0 and n_records + n_lanes > len(records)):
            break
        n_blocks = (n_lanes + BLOCK - 1) // BLOCK
        n_pairs = n_blocks * n_normals * (BLOCK // 2)
        call_program(noise_code, generator, normal, normal, normal, normal, n_pairs)
        if control_code:
            call_program(control_code, state, normal, control, index, control_data, n_lanes)
        if n_terms:
            _scatter(control, index, owners, n_lanes, gradients)
        for rival in range(len(rivals)):
            code, data = rivals[rival, 0], rivals[rival, 1]
            if code:
                call_program(code, state, normal, pushes, pushes, data, n_lanes)
            else:
                pushes[:] = 0
            _compare(control, pushes, shift, normal, owners, n_lanes, ratios[rival], ratios[-1])
        if every != 0:
            if score_code:
                call_program(score_code, state, score, score, score, score_data, n_lanes)
            for lane in range(n_lanes):
                block, slot = (
                    np.uint64(lane) // np.uint64(BLOCK),
                    np.uint64(lane) % np.uint64(BLOCK),
                )
                if score_code:
                    if not score[block, 0, slot] > best[lane]:
                        continue
                    best[lane] = score[block, 0, slot]
                elif every < 0:
                    step = np.int64(state[block, width, slot])
                    if owners[lane] >= -every or 8 * (step & -step) < step:
                        continue
                elif every > 1 and np.uint32(state[block, width, slot]) % np.uint32(every):
                    continue
                for row in range(d):
                    records[n_records, row] = state[block, row, slot]
                for row in range(3):
                    records[n_records, d + row] = state[block, width + row, slot]
                for row in range(m):
                    records[n_records, d + 3 + row] = control[block, row, slot]
                    records[n_records, d + 3 + m + row] = normal[block, row, slot]
                records[n_records, d + 3 + 2 * m] = score[block, 0, slot]
                record_owners[n_records] = owners[lane]
                n_records += 1
        if call_program(step_code, state, normal, control, control, step_data, n_lanes):
            n_lanes, started = refill(state, owners, best, n_lanes, starts, started, ends)
    counters[0], counters[1], counters[2] = n_lanes, started, n_records


@compiled_in_place
def refill(
    state: np.ndarray,
    owners: np.ndarray,
    best: np.ndarray,
    n_lanes: int,
    starts: np.ndarray,
    started: int,
    ends: np.ndarray,
) -> tuple[int, int]:
    """Move the paths that have ended to `ends`. Return the lanes in use and the paths started."""
    n_rows = state.shape[1]
    for lane in range(n_lanes - 1, -1, -1):
        block, slot = np.uint64(lane) // np.uint64(BLOCK), np.uint64(lane) % np.uint64(BLOCK)
        if state[block, n_rows - 1, slot] == 0:
            continue
        for row in range(n_rows):
            ends[owners[lane], row] = state[block, row, slot]
        if started < len(starts):
            _start(state, owners, best, lane, starts, started)
            started += 1
        else:
            n_lanes -= 1
            for row in range(n_rows):
                state[block, row, slot] = state[n_lanes // BLOCK, row, n_lanes % BLOCK]
            owners[lane], best[lane] = owners[n_lanes], best[n_lanes]
    return n_lanes, started


@compiled_in_place
def _start(
    state: np.ndarray,
    owners: np.ndarray,
    best: np.ndarray,
    lane: int,
    starts: np.ndarray,
    path: int,
) -> None:
    for row in range(state.shape[1]):
        state[lane // BLOCK, row, lane % BLOCK] = starts[path, row] if row < starts.shape[1] else 0
    owners[lane], best[lane] = path, -np.inf


@compiled_in_place
def _scatter(
    control: np.ndarray, index: np.ndarray, owners: np.ndarray, n_lanes: int, gradients: np.ndarray
) -> None:
    """Add each lane's terms, which follow its control's rows, to its path's gradient."""
    n_terms, size = index.shape[1], np.uint32(gradients.shape[1])
    first = np.uint64(control.shape[1] - n_terms)
    for lane in range(n_lanes):
        block, slot = np.uint64(lane) // np.uint64(BLOCK), np.uint64(lane) % np.uint64(BLOCK)
        path = np.uint64(owners[lane])
        for term in range(n_terms):
            position = np.uint32(index[block, np.uint64(term), slot])
            if position < size:
                gradients[path, position] += control[block, first + np.uint64(term), slot]


@compiled_in_place
def _compare(
    control: np.ndarray,
    pushes: np.ndarray,
    shift: float,
    normal: np.ndarray,
    owners: np.ndarray,
    n_lanes: int,
    ratios: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Add to each path the log of this step's density under `pushes`, over that under `control`."""
    for block in range((n_lanes + BLOCK - 1) // BLOCK):
        for slot in range(BLOCK):
            totals[slot] = 0.0
        for row in range(pushes.shape[1]):
            for slot in range(BLOCK):
                gap = shift * pushes[block, row, slot] - shift * control[block, row, slot]
                totals[slot] += gap * (normal[block, row, slot] - 0.5 * gap)
        for slot in range(min(BLOCK, n_lanes - block * BLOCK)):
            ratios[owners[block * BLOCK + slot]] += totals[slot]
