"""Files and typed quantities. docs/files.md lists the formats and the limits."""

from wpcn_jax.io.allocation_reader import read_allocation
from wpcn_jax.io.allocations import write_allocation
from wpcn_jax.io.arrivals import read_arrivals
from wpcn_jax.io.channels import read_channels
from wpcn_jax.io.gains import ChannelFile, read_channel_file, read_gains
from wpcn_jax.io.harvesters import read_harvester
from wpcn_jax.io.units import parse_power
from wpcn_jax.io.weights import read_weights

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
