"""Delivers files over gains from Sionna's 3GPP urban micro-cell model. Run it with `make sionna`."""

import sys

import numpy as np
import sionna.phy
import torch
from sionna.phy.channel.tr38901 import PanelArray, UMi

import cachecast

CARRIER_HERTZ = 3.5e9
BLOCKS = 64
# Users walk, so blocks that are this far apart fade independently.
BLOCKS_A_SECOND = 20
METRES_A_SECOND = 1.5

network = cachecast.Network(users=24, transmitters=4, tx_cache=0.5, rx_cache="1/3", states=3)
town = cachecast.Topology.standard(network, side=150)


def at_height(positions, metres):
    return torch.tensor(np.column_stack([positions, np.full(len(positions), metres)])[None], dtype=torch.float32)


sionna.phy.config.seed = 1
antenna = PanelArray(1, 1, "single", "V", "omni", CARRIER_HERTZ)
model = UMi(CARRIER_HERTZ, o2i_model="low", ut_array=antenna, bs_array=antenna, direction="downlink")
model.set_topology(
    ut_loc=at_height(town.user_positions, 1.5),
    bs_loc=at_height(town.transmitter_positions, 10),
    ut_orientations=torch.zeros(1, network.users, 3),
    bs_orientations=torch.zeros(1, network.transmitters, 3),
    ut_velocities=torch.tensor([METRES_A_SECOND, 0, 0]).repeat(1, network.users, 1),
    in_state=torch.zeros(1, network.users, dtype=torch.bool),
)
# By [batch, user, its antenna, transmitter, its antenna, path, time]. On one narrow carrier the paths add up.
paths, _ = model(BLOCKS, BLOCKS_A_SECOND)
gains = paths[0, :, 0, :, 0].sum(dim=2).permute(2, 0, 1).numpy()

# The mean of the same gains tells the controller which transmitters should hold each file.
topology = cachecast.Topology(-10 * np.log10((np.abs(gains) ** 2).mean(axis=0)), town.snr_db)
with cachecast.Testbed(network, cachecast.zipf(40, 0.8), scheme="merged", topology=topology, in_process=True) as bed:
    report = bed.deliver(fec=True, snr_db=topology.snr_db, gains=gains, coherence=256)

print(f"{report.decoded} of {report.requests} files came through Sionna's UMi channel, in {report.seconds:.3g} s")
sys.exit(not report.ok)
