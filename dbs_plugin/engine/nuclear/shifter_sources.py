"""Range shifters as sources of secondary protons."""

from collections.abc import Sequence

import numpy as np

from dbs_plugin.engine.layout.layers import ReadyLayer
from dbs_plugin.engine.nuclear.secondaries import Screens, Sources
from dbs_plugin.engine.source.apertures import Block
from dbs_plugin.engine.source.lattice import CUT_SIGMAS, add_gaussians
from dbs_plugin.engine.source.upstream import slices_before, spot_size_mm
from dicom_io.fields import Field
from heterogeneity.marching.bounds import whole
from heterogeneity.marching.fan import PROPERTIES, FanGrid, Matter
from heterogeneity.marching.simd import WIDTH, add_scaled, leaf_kernel, load


def screens_of(blocks: Sequence[Block], fan: FanGrid) -> Screens:
    transmission = np.zeros((len(blocks), fan.rows, fan.columns, PROPERTIES), np.float32)
    for image, block in zip(transmission, blocks, strict=True):
        image[..., 0] = block.shape.transmission(fan)
    return Screens(
        np.array([block.shape.start_mm + block.shape.thickness_mm / 2 for block in blocks], float), transmission
    )


def shifter_sources(field: Field, layers: Sequence[ReadyLayer], fan: FanGrid, blocks: int, apart: bool) -> Sources:
    """One slab for each slice of the field's shifters, with so many blocks of energy groups.

    If the spots are kept `apart`, there is one layer with up to eight.
    """
    slices = slices_before(field, float(fan.edges_mm[0]))
    wanted = [i for i, piece in enumerate(slices) if piece.is_shifter]
    fluence = np.zeros((blocks, len(wanted), fan.rows, fan.columns, WIDTH), np.float32)
    by_spot = np.zeros((len(wanted) * apart, fan.rows, fan.columns, WIDTH), np.float32)
    if wanted:
        protons = np.array([_protons_by_cell(field, ready, fan, slices[wanted[0]].start_mm, apart) for ready in layers])
        spectra = np.array([_slice_spectra(ready, blocks)[wanted] for ready in layers])
        _add_layers(protons.sum(axis=1), spectra, fluence)
        by_spot[..., : protons.shape[1]] = protons[0].transpose(1, 2, 0)
    rates = np.zeros((len(wanted), fan.rows, fan.columns, PROPERTIES), np.float32)
    for slab, i in enumerate(wanted):
        rates[slab] = slices[i].ratios.collisions
    start_mm, thickness_mm = (np.array([piece[i] for piece in slices], float) for i in (0, 1))
    own_mm = thickness_mm * [piece.ratios.stopping for piece in slices]
    depth_mm = np.cumsum(own_mm[::-1])[::-1] - own_mm / 2
    places_mm = (start_mm + thickness_mm / 2)[wanted], thickness_mm[wanted], depth_mm[wanted]
    matter = Matter(rates, 1, fan.first_column, fan.first_row)
    return Sources(fluence, whole(rates.shape[:3]), matter, *places_mm, by_spot)


@leaf_kernel
def _add_layers(protons: np.ndarray, spectra: np.ndarray, fluence: np.ndarray) -> None:
    """Add protons[layer, row, column] × spectra[layer, slab, group] to `Sources.fluence`."""
    blocks, slabs, rows, columns, _ = fluence.shape
    for layer in range(len(protons)):
        for cell in range(rows * columns):
            count = protons[layer, cell // columns, cell % columns]
            for slab in range(slabs if count > 0 else 0):
                for block in range(blocks):
                    spectrum = load(spectra, ((layer * slabs + slab) * blocks + block) * WIDTH)
                    add_scaled(fluence, ((block * slabs + slab) * rows * columns + cell) * WIDTH, spectrum, count)


def _slice_spectra(ready: ReadyLayer, blocks: int) -> np.ndarray:
    """[slice, group]: the mean fluence per proton, in whole blocks."""
    track_mm, depths_mm = ready.solution.group_track_mm, ready.entrance.depths_mm
    rows = np.minimum(depths_mm / ready.solution.step_mm, len(track_mm) - 1.000001)
    below = rows.astype(int)
    summed = track_mm[below] + (track_mm[below + 1] - track_mm[below]) * (rows - below)[:, None]
    spectra = np.zeros((len(depths_mm) - 1, blocks * WIDTH), np.float32)
    spectra[:, : summed.shape[1]] = np.diff(summed, axis=0) / np.diff(depths_mm)[:, None]
    return spectra


def _protons_by_cell(field: Field, ready: ReadyLayer, fan: FanGrid, z_mm: float, apart: bool) -> np.ndarray:
    """[spot, row, column], or all the spots as one."""
    layer, each = ready.layer, 1 if apart else len(ready.layer.protons)
    lattices = np.zeros((len(layer.protons) // each, fan.rows, fan.columns), np.float32)
    spots = layer.positions_mm / fan.pitch_mm - (fan.first_column + 0.5, fan.first_row + 0.5)
    entrance = ready.entrance._replace(shifter_moments=np.zeros(3))
    for gaussian in layer.gaussians:
        sigma = spot_size_mm(field, gaussian, entrance, z_mm) / (fan.pitch_mm * (1 + z_mm * fan.divergence_per_mm))
        sigma_x, sigma_y = np.maximum(sigma, 0.5).tolist()
        for i, lattice in enumerate(lattices):
            own = slice(i, i + each)
            add_gaussians(spots[own], layer.protons[own] * gaussian.weight, sigma_x, sigma_y, lattice, CUT_SIGMAS)
    return lattices
