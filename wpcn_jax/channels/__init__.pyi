from .gains import array as array
from .gains import disc_distances as disc_distances
from .gains import distance_loss_db as distance_loss_db
from .gains import lognormal as lognormal
from .gains import nakagami as nakagami
from .gains import rayleigh as rayleigh
from .gains import rician as rician
