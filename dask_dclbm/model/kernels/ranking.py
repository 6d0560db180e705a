"""The loop that finds each row's likeliest new columns, without scoring them all."""

from numpy import dtype, float32, ndarray, uint32

from dask_dclbm.compiling import inlined, lean_kernel

# What the loop needs of a column. `most_by_count` is the largest value in its row of `by_count`.
RECORD = dtype([("label", "u2"), ("slot", "u2"), ("popularity", "f4"), ("most_by_count", "f4")])
# A row takes this many columns from one list at a time.
_STRIDE = 16


@inlined
def _offer(column: int, score: float, columns: ndarray, scores: ndarray, row: int) -> None:
    """Insert a column into a row's falling `scores`. Of equal ones, the earlier stays ahead."""
    place = scores.shape[1] - 1
    while place > 0 and scores[row, place - 1] < score:
        columns[row, place], scores[row, place] = columns[row, place - 1], scores[row, place - 1]
        place -= 1
    columns[row, place], scores[row, place] = column, score


@lean_kernel
def rank_columns(
    seen: tuple[ndarray, ndarray],
    memberships: tuple[ndarray, ndarray, ndarray],
    rates: tuple[ndarray, ndarray, ndarray],
    lists: tuple[ndarray, ndarray],
    workspace: tuple[ndarray, ndarray, ndarray, ndarray],
    best_columns: ndarray,
    best_scores: ndarray,
) -> None:
    """Fill `best_columns` and `best_scores` (rows, count), which start as zeros.

    This is Fagin's threshold algorithm. Each cluster has a list of its likeliest columns. A row
    takes columns from the lists of its clusters until no column further down could beat its own.
    `seen` and `memberships` are CSR arrays, and `rates` and `lists` are those of `Recommender`.
    """
    seen_starts, seen_columns = seen
    starts, clusters, shares = memberships
    by_block, by_count, records = rates
    listed_columns, listed_rates = lists
    marks, depths, bounds, mixed = workspace  # (n,) of zeros, (K,), (K,) and (L,).
    last, length = best_scores.shape[1] - 1, listed_columns.shape[1]
    for row in range(len(best_scores)):
        first, n_shares, mark = starts[row], starts[row + 1] - starts[row], row + 1
        for cell in range(seen_starts[row], seen_starts[row + 1]):
            marks[uint32(seen_columns[cell])] = mark
        for label in range(uint32(len(mixed))):
            mixed[label] = 0
        for at in range(n_shares):
            cluster, share = uint32(clusters[first + at]), shares[first + at]
            depths[at], bounds[at] = 0, share * listed_rates[cluster, 0]
            for label in range(uint32(len(mixed))):
                mixed[label] += share * by_block[cluster, label]
        least, has_scanned = float32(0), False
        while not has_scanned:
            bound, top, chosen = float32(0), float32(-1), -1
            for at in range(n_shares):
                bound += bounds[at]
                if bounds[at] > top and depths[at] < length:
                    top, chosen = bounds[at], at
            if bound <= least:
                break
            # A row that has used up its lists goes through all columns.
            has_scanned, cluster, start, stop = chosen < 0, uint32(0), 0, len(marks)
            if not has_scanned:
                cluster, start = uint32(clusters[first + chosen]), int(depths[chosen])
                stop = depths[chosen] = min(start + _STRIDE, length)
                rate = listed_rates[cluster, min(stop, length - 1)]
                bounds[chosen] = shares[first + chosen] * rate
            for place in range(uint32(start), uint32(stop)):
                column = uint32(place if has_scanned else listed_columns[cluster, place])
                record = records[column]
                score = mixed[record.label] * record.popularity
                if score + record.most_by_count > least and marks[column] != mark:
                    marks[column] = mark
                    for own in range(uint32(first), uint32(first + n_shares)):
                        score += shares[own] * by_count[record.slot, uint32(clusters[own])]
                    if score > least:
                        _offer(column, score, best_columns, best_scores, row)
                        least = best_scores[row, last]
