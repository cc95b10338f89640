"""A banded matrix as a few dense blocks, which BLAS multiplies at full speed."""

import math

import numpy as np
from scipy import sparse


class Banded:
    """Blocks are `height` rows high. Low ones hold fewer zeros, and high ones suit BLAS."""

    def __init__(self, matrix: sparse.csr_array, height: int) -> None:
        self._rows = matrix.shape[0]
        self._blocks = []
        for first in range(0, self._rows, height):
            rows = matrix[first : first + height]
            used = slice(rows.indices.min(), rows.indices.max() + 1)
            self._blocks.append((slice(first, first + height), used, rows[:, used].toarray()))

    def along(self, axis: int, box: np.ndarray) -> np.ndarray:
        """The product along one axis of a box."""
        result = np.empty((*box.shape[:axis], self._rows, *box.shape[axis + 1 :]))
        lead = math.prod(box.shape[:axis])
        source, target = box.reshape(lead, box.shape[axis], -1), result.reshape(lead, self._rows, -1)
        for rows, used, block in self._blocks:
            if axis == box.ndim - 1:
                np.matmul(source[:, used, 0], block.T, out=target[:, rows, 0])
            else:
                np.matmul(block, source[:, used], out=target[:, rows])
        return result
