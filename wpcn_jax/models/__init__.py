"""A folder for each model beyond the paper's. Importing one registers it."""

from wpcn_jax.models import antennas as antennas
from wpcn_jax.models import batteries as batteries
from wpcn_jax.models import harvesters as harvesters
from wpcn_jax.models import offloading as offloading
from wpcn_jax.models import rates as rates
