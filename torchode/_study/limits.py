"""Sizes past which a study is refused before anything is allocated."""

MAX_FILE_BYTES = 1_000_000
MAX_CELLS = 10_000
MAX_TRIALS = 100_000
MAX_DIM = 10_000
MAX_ROTATED_DIM = 2_000  # a rotation is a dense D x D matrix
MAX_POP_SIZE = 1_000_000
MAX_COORDINATES = 100_000_000  # trials x dim: the best points of one cell
MAX_EVALS = 10**15
MAX_SEED = 2**63 - 1
MAX_NAME_LENGTH = 500


def check_cell_count(count: int) -> None:
    if count > MAX_CELLS:
        raise ValueError(
            f"the study has more than {MAX_CELLS:,} cells (methods x functions, with their "
            "sweeps); split it into several"
        )
