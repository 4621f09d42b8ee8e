"""A GNU Radio channel: mixes the transmitters' samples by the gains, and adds each user's noise.

It reads the sizes, the gains and the samples from standard input, and writes what users hear, until input ends.
"""

import itertools
import os
import struct
import sys

import numpy as np

# GNU Radio logs to the standard output, so the samples keep that to themselves and its lines go to standard error.
answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
os.dup2(sys.stderr.fileno(), sys.stdout.fileno())

from gnuradio import analog, blocks, gr  # noqa: E402

noise_amplitude = 10 ** (-float(sys.argv[1]) / 20)
seeds = itertools.count(1)


def read(*shape):
    return np.frombuffer(sys.stdin.buffer.read(8 * int(np.prod(shape))), np.complex64).reshape(shape)


def run(samples, gains):
    # GNU Radio works on whole SIMD vectors and can drop what is left at the end, so let that be silence.
    length, samples = samples.shape[1], np.pad(samples, ((0, 0), (0, 64)))
    graph, mixer = gr.top_block(), blocks.multiply_matrix_cc(gains.tolist(), gr.TPP_DONT)
    sinks = [blocks.vector_sink_c() for _ in gains]
    for port, own in enumerate(samples):
        graph.connect(blocks.vector_source_c(own), (mixer, port))
    for port, sink in enumerate(sinks):
        adder = blocks.add_cc()
        graph.connect((mixer, port), (adder, 0))
        graph.connect(analog.noise_source_c(analog.GR_GAUSSIAN, noise_amplitude, next(seeds)), (adder, 1))
        graph.connect(adder, sink)
    graph.run()
    heard = [sink.data()[:length] for sink in sinks]
    if min(map(len, heard)) < length:
        sys.exit(f"GNU Radio gave back {min(map(len, heard))} of {length} samples.")
    return np.array(heard, np.complex64)


answers.write(b"!")
answers.flush()
while sizes := sys.stdin.buffer.read(12):
    users, transmitters, length = struct.unpack("<3I", sizes)
    gains = read(users, transmitters)
    answers.write(run(read(transmitters, length), gains).tobytes())
    answers.flush()
