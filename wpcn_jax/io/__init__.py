"""Files and typed quantities. docs/files.md lists the formats and the limits."""

from wpcn_jax.io.allocations import read_allocation, write_allocation
from wpcn_jax.io.channels import read_channels
from wpcn_jax.io.gains import ChannelFile, read_channel_file, read_gains, read_weights
from wpcn_jax.io.harvesters import read_harvester
from wpcn_jax.io.traces import read_arrivals
from wpcn_jax.io.units import parse_power

__all__ = [
    "ChannelFile",
    "parse_power",
    "read_allocation",
    "read_arrivals",
    "read_channel_file",
    "read_channels",
    "read_gains",
    "read_harvester",
    "read_weights",
    "write_allocation",
]
