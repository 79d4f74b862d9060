"""The built-in plants, one to a file."""

from hac.model.catalogue import PLANTS as PLANTS
from hac.model.catalogue import model_class as model_class
from hac.model.catalogue import system_of as system_of
