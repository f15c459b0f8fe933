"""Intel's ISA-L, an independent implementation of the same field."""

import ctypes
import ctypes.util

import numpy as np

LIBRARY = ctypes.util.find_library("isal")


def multiply(coefficients, sources):
    isal, (rows, columns), width = ctypes.CDLL(LIBRARY), coefficients.shape, sources.shape[1]
    tables, result = (
        ctypes.create_string_buffer(32 * rows * columns),
        np.empty((rows, width), np.uint8),
    )
    isal.ec_init_tables(columns, rows, coefficients.astype(np.uint8).tobytes(), tables)
    isal.ec_encode_data(width, columns, rows, tables, _pointers(sources), _pointers(result))
    return result


def _pointers(matrix):
    return (ctypes.c_void_p * len(matrix))(*(row.ctypes.data for row in matrix))
