"""Files in and out: measurements, recordings, anatomies, meshes, and VTU for ParaView."""

from otrecon.io.correlations import read_correlation
from otrecon.io.formats import read_measurements, read_recording, write_measurements
from otrecon.io.measurements import Measurements
from otrecon.io.mesh_set import NirfastSet
from otrecon.io.meshes import read_mesh
from otrecon.io.nifti import write_nifti
from otrecon.io.nirfast import read_nirfast
from otrecon.io.optodes import read_optodes
from otrecon.io.points import read_landmarks
from otrecon.io.recording import Recording
from otrecon.io.spectra import Extinction, read_extinction
from otrecon.io.volumes import read_anatomy
from otrecon.io.vtu import write_vtu

__all__ = [
    "Extinction",
    "Measurements",
    "NirfastSet",
    "Recording",
    "read_anatomy",
    "read_correlation",
    "read_extinction",
    "read_landmarks",
    "read_measurements",
    "read_mesh",
    "read_nirfast",
    "read_optodes",
    "read_recording",
    "write_measurements",
    "write_nifti",
    "write_vtu",
]
