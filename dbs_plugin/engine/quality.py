"""How finely the engine integrates. None of it depends on the spots' weights, so dose is linear in them.

A node is one direction and one amount of scattering, given to a whole lattice of rays. Time grows with the number of
nodes. With too few, a spot breaks up into beamlets and an edge casts streaks. benchmarks/convergence.py shows both.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dbs_plugin.engine.settings import QUALITIES, Quality
from dbs_plugin.engine.source.lattice import CUT_SIGMAS
from dbs_plugin.engine.source.quadrature import rule_size
from heterogeneity.grid import Grid
from heterogeneity.marching.deposits import DEPOSIT_BLUR_CELLS2
from heterogeneity.marching.resample import PositiveWeights

# The halo's cells are this much wider than the core's. Its time falls as the square, and its detail blurs.
COARSENING = 4
# The matter is sampled this much finer than the rays lie. Memory grows as the square, and edges fall more exactly.
REFINEMENT = 2
# The secondaries' planes are this much thicker than the thinnest. That saves time, and blurs their build-up.
SPLITS = 3

# Pairs are for uniform or layered matter, and for a lung or a skull base. Other matter lies between.
# A layer gets this many nodes, divided by the root of its area. A broad field needs fewer, as only its edge shows them.
_NODES_TIMES_ROOT_AREA_MM = (2600, 3800)
# However broad the field, it needs these for the shadows of heterogeneities. They set the time of large fields.
_LEAST_NODES = (20, 56)
# However small the field, it gets no more. This bounds the time of a single spot, and so of an influence matrix.
_MOST_NODES = 512
# A field whose layers cover less than this, all together, is hardly more than one spot. Nothing evens out its nodes'
# pattern or makes up for the cut of its Gaussian, and it has few rays. So it gets more nodes, and a later cut.
_LONE_AREA_MM2 = 900.0
_LONE_CUT_SIGMAS = 4.0
# Its nodes are laid out so many times, each turned another way: the elastic ones, and in uneven matter the others. With
# one round, its peak at 220 MeV varies by 0.7% rms with the way that they are turned, and a deep shadow by more.
_LONE_ELASTIC_ROUNDS, _LONE_CORE_ROUNDS = 6, 3
# For protons that scatter elastically on a nucleus. With fewer, the far halo depends on which way single nodes point.
# The layers' errors average out, so a field's layers share the first number, and each gets at least one of the pair.
_FIELD_ELASTIC_NODES, _LEAST_ELASTIC_NODES = 512, (96, 170)
# An elastic node costs a tenth of another, as its lattice is coarse. So a layer gets this many to each of those.
_ELASTIC_PER_NODE = 1.5
# Their collisions spread these protons far more than the spot's own width does, so its rim can go.
_ELASTIC_CUT_SIGMAS = 2.9
# So many layers make a spread-out peak. Their nodes then go by these factors, from the shallowest to the deepest.
_MANY_LAYERS = 6
_PROXIMAL_AND_DISTAL = (0.7, 1.3)
# Over three planes thicker than this, as in `draft`, a parabola misses 1% of the dose in a penumbra.
_THICKEST_LEG_PLANE_MM = 5.5
# The dose grid asks for no finer cells than these, at `standard`.
_LEAST_PITCH_MM = 1.0
# In a small field, the voxels along an interface are a large part of all. So where its layers cover less than this,
# about ten of 50 × 50 mm, the time that it saves goes into finer cells, down to this scale, and more nodes.
_ORDINARY_FIELD_MM2 = 25000.0
_FINEST_SCALE, _WORTHWHILE_SCALE = 0.7, 0.95
# Its matter is sampled finer too. Along an edge parallel to the beam, a cell that mixes the two sides gives its rays a
# range between theirs.
_SMALL_FIELD_REFINEMENT = 4
# Matter counts as fully heterogeneous where neighbouring water-equivalent depths differ by this much.
_FULL_ROUGHNESS_MM = 1.0
_LAYERED, _UNEVEN = 0.05, 0.5  # of that
# A plane that holds more than this many steps of water cannot show the shape of a distal fall.
_COARSE_STEPS = 1.25
# Where scattering adds more variance than this to a spot, the nodes lie further apart, and more of them are used.
# Many layers fill each other's gaps.
_FILLED_VARIANCE_MM2, _MANY_LAYERS_FILLED_VARIANCE_MM2 = 27.0, 40.0
# In uneven matter the number of nodes counts for more than that of their rays. With a checkerboard of rays, this many
# times the nodes are as close to `fine`, for three quarters of the work.
_CHECKERBOARD_NODES = 1.25
# Its filter lowers the axis of a spot by 1/(16σ⁴), with σ in cells. Narrower spots than this would lose over 0.3%.
_LEAST_CHECKERBOARD_SPOT_CELLS = 2.2
# See `positive_weights`. With less, the spots' doses add up to over 0.3% more than the field's; more blurs the shadows.
_CHECKERBOARD_POSITIVE_SHARE = 0.6


class ShortCuts(NamedTuple):
    """Those of a field of many layers, which average out their errors. A lone peak would show them."""

    legs: bool  # rays cross thick planes before their peak
    # The others leave a faint grain, which is lost beside the shadows of uneven matter.
    thin_rims: bool  # a layer's faint rim gets fewer rays
    checkerboard: bool  # a node gets half of its lattice everywhere
    coarse_halo: bool  # elastic rays keep to the thick planes, and secondaries take fewer directions

    @property
    def node_factor(self) -> float:
        """On the nodes of the narrow rays."""
        return _CHECKERBOARD_NODES if self.checkerboard else 1.0


@dataclass(frozen=True)
class Resolution:
    pitch_mm: float  # of the rays' lattice and the tally, across the beam
    step_mm: float  # along the beam, where protons stop in matter as dense as water
    voxel_mm: float  # of the dose grid, across the beam
    node_factor: float
    halo_share: float  # of the usual distance to which the halo is followed
    least_scale: float  # by which a small field's cells may still shrink
    sharpens_halo: bool  # not in cells much wider than the spots, where it would go negative beside them
    refinement: int = REFINEMENT
    heterogeneity: float = 0.0  # 0 to 1

    def for_matter(self, roughness_mm: float, has_aperture: bool) -> "Resolution":
        """`roughness_mm` is how far the water-equivalent depth departs from its neighbours' across the field."""
        if has_aperture:  # each node casts a sharp edge, and the penumbra is their sum
            return replace(self, heterogeneity=1.0, node_factor=3 * self.node_factor)
        return replace(self, heterogeneity=min(roughness_mm / _FULL_ROUGHNESS_MM, 1.0))

    def for_small_field(self, field_mm2: float, is_lone: bool) -> "Resolution":
        """Finer cells and more nodes, if the matter is uneven and the field's layers cover little, all together.

        A lone spot gets narrower cells in any matter. The halo's cells would else blur it off the spot's axis.
        """
        scale = max(_small_field_scale(field_mm2), self.least_scale)
        if scale > _WORTHWHILE_SCALE or (self.heterogeneity < 1 and not is_lone):
            return self
        pitch_mm, step_mm = round(scale * self.pitch_mm, 6), round(scale * self.step_mm, 6)
        if self.heterogeneity < 1:
            return replace(self, pitch_mm=pitch_mm, least_scale=1.0)
        return replace(
            self,
            pitch_mm=pitch_mm,
            step_mm=step_mm,
            node_factor=self.node_factor / scale**2,
            least_scale=1.0,
            refinement=_SMALL_FIELD_REFINEMENT,
        )

    def nodes(self, area_mm2: float, scattered_mm2: float, field_mm2: float, layers: int, importance: float) -> int:
        """Quadrature nodes for a layer. A broad one needs fewer: away from its edge their lattices add up evenly.

        `scattered_mm2` is the variance that scattering adds to the spots, which the nodes have to fill. `field_mm2` is
        the area of all the field's `layers`, and `importance` is from `layer_importances`.
        """
        scale, least = (
            np.interp(self.heterogeneity, (0, 1), ends) for ends in (_NODES_TIMES_ROOT_AREA_MM, _LEAST_NODES)
        )
        scale *= max(_LONE_AREA_MM2 / field_mm2, 1) ** 2
        filled_mm2 = _MANY_LAYERS_FILLED_VARIANCE_MM2 if has_many_layers(layers) else _FILLED_VARIANCE_MM2
        count = max(scale / math.sqrt(area_mm2), least) * np.clip(scattered_mm2 / filled_mm2, 1, 2.5) ** 1.25
        return rule_size(self.node_factor * min(count * importance, _MOST_NODES))

    def positive_weights(self, short_cuts: ShortCuts) -> PositiveWeights:
        """In uneven matter, a plane is as thin as the mean matter in it asks for, and a tumour in a lung is denser.

        A checkerboard's filter overshoots a sharp shadow already. With more of that, holding each spot's dose at zero
        would set their sum apart from the field's.
        """
        if short_cuts.checkerboard:
            return PositiveWeights(0.0, math.inf, _CHECKERBOARD_POSITIVE_SHARE)
        least_mass_mm = _COARSE_STEPS * self.step_mm if self.heterogeneity > _UNEVEN else math.inf
        return PositiveWeights(least_mass_mm, 0.9 * SPLITS * self.step_mm, 0.0)

    @property
    def positive_blur_cells2(self) -> float:
        """About the variance that the deposit and positive weights across the beam add, beyond that of a voxel."""
        return _CHECKERBOARD_POSITIVE_SHARE * max(
            2 * DEPOSIT_BLUR_CELLS2 - (self.voxel_mm / self.pitch_mm) ** 2 / 12, 0.0
        )

    def rounds(self, field_mm2: float) -> tuple[int, int]:
        """Of the core's nodes and of the elastic ones, in a field whose layers cover so much."""
        if not is_lone_spot(field_mm2) or self.node_factor < 1:
            return 1, 1
        return _LONE_CORE_ROUNDS if self.heterogeneity > _LAYERED else 1, _LONE_ELASTIC_ROUNDS

    def far_tail_nodes(self, field_mm2: float) -> int:
        """For the outermost protons behind a range shifter. Only around a lone spot is their dose seen."""
        return _MOST_NODES if is_lone_spot(field_mm2) and self.node_factor >= 1 else 0

    def short_cuts(self, layers: int, spot_size_mm: float, has_wide_gaussian: bool) -> ShortCuts:
        """For a field with so many layers. A wide Gaussian shares the halo's planes, and has a sharp peak."""
        legs = has_many_layers(layers) and SPLITS * self.step_mm <= _THICKEST_LEG_PLANE_MM
        thin_rims = has_many_layers(layers) and self.heterogeneity > _UNEVEN and self.node_factor <= 1
        is_broad = float(spot_size_mm) >= _LEAST_CHECKERBOARD_SPOT_CELLS * self.pitch_mm
        return ShortCuts(legs, thin_rims, legs and thin_rims and is_broad, legs and thin_rims and not has_wide_gaussian)

    def elastic_nodes(self, nodes: int, layers: int, importance: float) -> float:
        """For a layer with so many nodes, in a field with so many layers."""
        least = max(_FIELD_ELASTIC_NODES / layers, float(np.interp(self.heterogeneity, (0, 1), _LEAST_ELASTIC_NODES)))
        return max(self.node_factor * least * importance, _ELASTIC_PER_NODE * nodes)


def _small_field_scale(field_mm2: float) -> float:
    """Time grows as the cube of the cells' fineness, and the nodes are made to grow as its square."""
    return max(min(field_mm2 / _ORDINARY_FIELD_MM2, 1) ** (1 / 5), _FINEST_SCALE)


def is_small_field(field_mm2: float) -> bool:
    return _small_field_scale(field_mm2) <= _WORTHWHILE_SCALE


def has_many_layers(layers: int) -> bool:
    return layers >= _MANY_LAYERS


def layer_importances(ranges_mm: Sequence[float]) -> np.ndarray:
    """Factors on the nodes of a field's layers, from their ranges.

    A proximal peak lies on the plateaus of all the deeper layers, and so is a smaller part of the dose there.
    """
    distinct_mm, ranks = np.unique(ranges_mm, return_inverse=True)
    if not has_many_layers(len(distinct_mm)):
        return np.ones(len(ranges_mm))
    return np.linspace(*_PROXIMAL_AND_DISTAL, len(distinct_mm))[ranks]


def is_lone_spot(area_mm2: float) -> bool:
    """Whether a field whose layers cover so much is hardly more than one spot."""
    return area_mm2 < _LONE_AREA_MM2


def cut_sigmas(field_mm2: float, is_elastic: bool) -> float:
    """Where the spots end, in a field whose layers cover so much."""
    if is_lone_spot(field_mm2):
        return _LONE_CUT_SIGMAS
    return _ELASTIC_CUT_SIGMAS if is_elastic else CUT_SIGMAS


def resolution(quality: str | Quality, grid: Grid, beam_axes: np.ndarray, spot_size_mm: float) -> Resolution:
    """Cells follow the dose grid as the beam sees it, and are no wider than the smallest spot allows."""
    scale, node_factor, halo_share, refines = QUALITIES[quality] if isinstance(quality, str) else quality
    seen_mm = 1 / np.linalg.norm(beam_axes @ np.linalg.inv(grid.steps_mm).T, axis=1)
    pitch_mm = min(
        scale * np.clip(0.8 * seen_mm[:2].min(), _LEAST_PITCH_MM, 1.6), max(0.6 * max(scale, 1) * spot_size_mm, 0.5)
    )
    step_mm = scale * np.clip(2 / 3 * seen_mm[2], 0.5, 5 / 3)
    least_scale = float(scale * _LEAST_PITCH_MM / pitch_mm) if refines and scale <= 1 else 1.0
    return Resolution(
        round(float(pitch_mm), 6),
        round(float(step_mm), 6),
        float(seen_mm[:2].mean()),
        node_factor,
        halo_share,
        least_scale,
        scale <= 1,
    )
