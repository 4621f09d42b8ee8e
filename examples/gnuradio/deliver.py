"""Delivers files through a real GNU Radio flowgraph. Run it with `make gnuradio`.

GNU Radio comes with the system's Python and its own NumPy, so the flowgraph runs in a process of its own.
"""

import os
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np

import cachecast

SNR_DB = 20
network = cachecast.Network(users=24, transmitters=4, tx_cache=0.5, rx_cache="1/3", states=3)
command = [os.environ.get("GNURADIO_PYTHON", "/usr/bin/python3"), Path(__file__).with_name("flowgraph.py"), str(SNR_DB)]

with (
    subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as flowgraph,
    cachecast.Testbed(network, cachecast.zipf(40, 0.8), file_size=8192, in_process=True) as bed,
):
    if flowgraph.stdout.read(1) != b"!":
        sys.exit("GNU Radio did not start. Install it, or set GNURADIO_PYTHON to a Python that has it.")

    def through_gnuradio(samples, gains):
        flowgraph.stdin.write(struct.pack("<3I", *gains.shape, samples.shape[1]) + gains.tobytes() + samples.tobytes())
        flowgraph.stdin.flush()
        heard = flowgraph.stdout.read(len(gains) * samples.shape[1] * 8)
        if not heard:
            raise RuntimeError("The flowgraph has stopped.")
        return np.frombuffer(heard, np.complex64).reshape(len(gains), -1)

    report = bed.deliver(fec=True, snr_db=SNR_DB, channel=through_gnuradio)

print(
    f"{report.decoded} of {report.requests} files came through GNU Radio, in "
    f"{report.seconds / report.ideal_seconds:.2f} times the ideal time"
)
sys.exit(not report.ok)
