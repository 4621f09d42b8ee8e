"""Our LDPC decoder beside Sionna's, on the same code and soft bits: python decoders.py BLOCKS

Both use min-sum with the same limit on iterations. Ours stops a block once its checks hold, and Sionna's never does,
so they are timed too on noise that nothing can decode, where both run every iteration.
"""

import json
import sys
import time

import numpy as np
import scipy.sparse
import torch
from sionna.phy.fec.ldpc import LDPCBPDecoder

from cachecast.radio.fec import decoder
from protocol.ldpc import wimax

ITERATIONS = 20
# Sionna is fastest on the CPU with about so many blocks a call.
SIONNA_BLOCKS = 100


def timed(work):
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def compare(name, snr_db, blocks):
    code = wimax("1/2", 2304)
    checks = code.checks()
    rows = np.repeat(np.arange(len(checks)), list(map(len, checks)))
    matrix = scipy.sparse.csr_matrix((np.ones(len(rows)), (rows, np.concatenate(checks))))
    theirs = LDPCBPDecoder(matrix, cn_update="minsum", num_iter=ITERATIONS)
    # The word of all zeros, on one axis of QPSK.
    variance = 10 ** (-snr_db / 10)
    heard = np.random.default_rng(0).normal(1, variance**0.5, (blocks, code.length))
    soft = (2 * heard / variance).astype(np.float32)
    batches = torch.from_numpy(-soft).split(SIONNA_BLOCKS)
    with torch.no_grad():
        theirs(batches[0])
        their_seconds, their_bits = timed(lambda: torch.cat([theirs(batch) for batch in batches]).numpy())
    our_seconds, (our_bits, _) = timed(lambda: decoder.decode(code, [soft], ITERATIONS))
    return {
        "name": f"decode {blocks:,} blocks, {name}",
        "ours": our_seconds,
        "sionna": their_seconds,
        "our_errors": float(our_bits.any(axis=1).mean()),
        "sionna_errors": float(their_bits[:, : code.message_bits].any(axis=1).mean()),
    }


if __name__ == "__main__":
    count = int(sys.argv[1])
    print(json.dumps([compare("every iteration", -3, count), compare("at 2.5 dB", 2.5, count)]))
