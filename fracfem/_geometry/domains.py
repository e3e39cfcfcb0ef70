"""The domains that fracfem meshes itself."""

from fracfem._geometry.extrusion import Extruded
from fracfem._geometry.interval import Interval
from fracfem._geometry.shapes import Box, Outline

Shape = Interval | Outline | Box | Extruded
