"""Files in and out: measurements, NIRFAST mesh sets, and VTU for ParaView."""

from otrecon.io.formats import read_measurements, write_measurements
from otrecon.io.measurements import Measurements
from otrecon.io.nirfast import NirfastSet, read_nirfast
from otrecon.io.nirfast_param import Extinction, read_extinction
from otrecon.io.optodes import read_optodes
from otrecon.io.vtu import write_vtu

__all__ = [
    "Extinction",
    "Measurements",
    "NirfastSet",
    "read_extinction",
    "read_measurements",
    "read_nirfast",
    "read_optodes",
    "write_measurements",
    "write_vtu",
]
