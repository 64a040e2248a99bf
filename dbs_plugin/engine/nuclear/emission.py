"""What p–H and inelastic collisions emit, as depth tables in water by target, incident energy and polar angle."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from dbs_plugin.engine.media import TARGETS
from dbs_plugin.engine.scoring.channels import DOSE, GROUP_WIDTH_MEV, Channels
from dbs_plugin.physics.nuclear import cross_sections_per_mm, elastic_scatter, hydrogen_scatter, inelastic_emission
from dbs_plugin.physics.stopping import csda_range_mm, energy_at_range_mev
from dbs_plugin.physics.tables import load_table, midpoints, running_sum
from heterogeneity.marching.fan import aligned_zeros
from heterogeneity.marching.simd import WIDTH, add_scaled, kernel, load
from heterogeneity.materials import WATER, Material

HYDROGEN, CARBON, OXYGEN, CALCIUM = KINDS = range(4)  # p–H, and reactions with each of TARGETS at water's rate
POLAR_EDGES_DEG = np.array([0.0, 15, 30, 50, 80])
DEPTH_NODES = 52  # node i lies DEPTH_UNIT_MM·i² beyond the collision
DEPTH_UNIT_MM = 0.25


# Slower particles (under 1.2 mm of range), and those beyond the last polar edge, stay where they are born.
_LOCAL_BELOW_MEV = GROUP_WIDTH_MEV
_LOW_KNOTS_MEV = (1.0, 2.0, 4.0, 7.0, GROUP_WIDTH_MEV)
_HYDROGEN_LEVELS = (np.arange(128) + 0.5) / 128
_ELASTIC_LEVELS = (np.arange(16) + 0.5) / 16
_DROPPED_TRACK_SHARE = 0.005  # a band ends where this share of its tracks is left, which it deposits there
_TYPICAL_MEV = 150.0  # from 60 to 200 MeV, a band's mean angle changes by 2° at most
_BAND_LEVELS = (np.arange(100) + 0.5) / 100
_RANGE_NODES = 1024  # evenly spaced in the root of the residual range


class Kernels(NamedTuple):
    """Per unit of group fluence and mm of water."""

    remaining: np.ndarray  # [kind, group, polar, block, depth node, channel]: minus what is yet to be deposited
    reach: np.ndarray  # [group, polar, block]: the first node at which nothing remains
    tangents: np.ndarray  # [polar, level]: the slopes of a band's rays, at even cumulative shares
    local: np.ndarray  # [kind, group, block, channel]: what stays at the collision, elastic recoils apart
    totals: np.ndarray  # the same, and all that the secondaries deposit
    neutral_mev: np.ndarray  # [kind, group], in whole blocks: lost to neutrals, there or by the secondaries


class Emission(NamedTuple):
    kernels: Kernels
    local: np.ndarray  # [channel, energy]: deposited at the collisions in water, per unit fluence and mm of water


class _Products(NamedTuple):
    particles: np.ndarray  # rows of nucleons, energy per nucleon, cosine, and the number per mm for each kind
    fragments_mev_mm: np.ndarray  # [kind]: tritons, helium and heavier
    neutral_mev_mm: np.ndarray  # [kind]
    recoil_mev_mm: float  # of elastic collisions in water


@cache
def _target(symbol: str) -> Material:
    return Material.from_composition(symbol, 1.0, {symbol: 1})


@cache
def _products(energy_mev: float) -> _Products:
    energy = np.array([energy_mev])
    hydrogen, elastic, inelastic = (float(value[0]) for value in cross_sections_per_mm(WATER, energy))
    cosine, after_mev = hydrogen_scatter(energy, _HYDROGEN_LEVELS)
    rows = [np.broadcast_arrays(1, after_mev, cosine, 2 * hydrogen / len(_HYDROGEN_LEVELS), *[0] * len(TARGETS))]
    emitted = [inelastic_emission(_target(symbol), energy_mev) for symbol in TARGETS]
    edges, cosines = emitted[0].fraction_edges, midpoints(emitted[0].cosine_edges)
    for nucleons, yields in enumerate(np.array([(each.protons, each.deuterons) for each in emitted]).swapaxes(0, 1), 1):
        i, j = np.nonzero(yields.any(axis=0))
        for part in (0.25, 0.75):
            each_mev = (edges[i] + part * np.diff(edges)[i]) * energy_mev / nucleons
            rows.append(np.broadcast_arrays(nucleons, each_mev, cosines[j], 0, *(inelastic / 2 * yields[:, i, j])))
    shares = np.array([(0, 0), *((each.local_fraction, each.neutral_fraction) for each in emitted)])
    fragments_mev_mm, neutral_mev_mm = inelastic * energy_mev * shares.T
    recoil_mev = energy_mev - float(np.mean(elastic_scatter(WATER, energy, _ELASTIC_LEVELS)[1]))
    return _Products(np.hstack(rows).T, fragments_mev_mm, neutral_mev_mm, elastic * recoil_mev)


@cache
def _band_tangents() -> np.ndarray:
    """A band's rays share one table by depth, so their slopes alone decide how far to the side its dose goes.

    That is right on average if each particle counts by its energy times the depth that it reaches. The fastest lie
    near a band's inner edge.
    """
    nucleons, each_mev, cosine, *numbers = _products(_TYPICAL_MEV).particles.T
    depth_mm = nucleons * csda_range_mm(WATER, each_mev) * cosine
    edges = load_table("nuclear")["cosine_edges"]
    weights = (numbers[HYDROGEN] + numbers[OXYGEN]) * nucleons * each_mev * np.maximum(depth_mm, 1e-6)
    within = running_sum(np.histogram(cosine, edges, weights=weights)[0][::-1])
    ends = np.interp(-np.cos(np.radians(POLAR_EDGES_DEG)), -edges[::-1], within)
    return np.tan(np.arccos(np.interp(ends[:-1, None] + np.outer(np.diff(ends), _BAND_LEVELS), within, edges[::-1])))


def emission_tables(channels: Channels, groups: int) -> Emission:
    knots_mev = np.concatenate([_LOW_KNOTS_MEV, GROUP_WIDTH_MEV * np.arange(2, groups + 2)])
    products = [_products(energy_mev) for energy_mev in knots_mev.tolist()]
    neutral_mev_mm = np.array([product.neutral_mev_mm for product in products]).T

    # Tertiaries are not followed: a secondary keeps the charged share of the energy of its own reactions.
    range_mm = np.linspace(0, math.sqrt(DEPTH_UNIT_MM) * (DEPTH_NODES - 1), _RANGE_NODES) ** 2
    middle_mm = np.minimum((range_mm[1:] + range_mm[:-1]) / 2, csda_range_mm(WATER, knots_mev[-1:]))
    loss_per_mm = np.interp(energy_at_range_mev(WATER, middle_mm), knots_mev, neutral_mev_mm[OXYGEN] / knots_mev)
    growth = np.exp(np.append(0, np.cumsum(loss_per_mm * np.diff(range_mm))))
    tracks = _track_integrals(channels, range_mm, growth)

    blocks = len(tracks)
    counted = np.zeros((2, blocks * WIDTH), np.float32)
    counted[:, : len(channels.values)] = channels.of_secondaries, channels.of_deuterons
    remaining = aligned_zeros(len(KINDS), groups, len(POLAR_EDGES_DEG) - 1, blocks, DEPTH_NODES, WIDTH)
    local = np.zeros((len(KINDS), len(knots_mev), blocks, WIDTH), np.float32)
    carried_mev = np.zeros((len(KINDS), groups))
    track_mm = np.zeros((groups, len(POLAR_EDGES_DEG) - 1, DEPTH_NODES))  # still to go, by node
    particles = np.vstack([product.particles for product in products])
    knot = np.repeat(np.arange(len(products)), [len(product.particles) for product in products])
    polar = np.searchsorted(-np.cos(np.radians(POLAR_EDGES_DEG[1:])), -particles[:, 2])
    polar[(polar == len(POLAR_EDGES_DEG) - 1) | (particles[:, 0] * particles[:, 1] <= _LOCAL_BELOW_MEV)] = -1
    particle_range_mm = csda_range_mm(WATER, particles[:, 1])
    per_root_mm = (_RANGE_NODES - 1) / math.sqrt(range_mm[-1])
    _add_particles(
        particles,
        knot,
        polar,
        particle_range_mm,
        tracks,
        growth,
        per_root_mm,
        counted,
        remaining,
        local,
        carried_mev,
        track_mm,
    )

    totals = -remaining[:, :, :, :, 0].sum(axis=2)
    neutral_mev = np.zeros_like(carried_mev)
    if channels.has_dose:
        local[:, :, 0, DOSE] += np.transpose([product.fragments_mev_mm for product in products])
        neutral_mev = carried_mev - totals[:, :, 0, DOSE]
        neutral_mev += neutral_mev_mm[:, -groups:]
    in_water = (local[HYDROGEN] + local[OXYGEN]).reshape(len(knots_mev), -1)
    in_water[:, DOSE] += [product.recoil_mev_mm * channels.has_dose for product in products]
    reach = np.count_nonzero(track_mm > _DROPPED_TRACK_SHARE * track_mm[:, :, :1], axis=2).clip(1, DEPTH_NODES - 1)
    remaining *= (np.arange(DEPTH_NODES) < reach[:, :, None])[:, :, None, :, None]
    of_blocks = np.max(remaining.any(axis=(0, 5)) * np.arange(1, DEPTH_NODES + 1), axis=3)
    local_rows = [np.interp(channels.energy_mev, knots_mev, row, left=0) for row in in_water.T[: len(channels.values)]]
    of_groups = local[:, -groups:].copy()
    neutral_mev = np.pad(neutral_mev, ((0, 0), (0, -groups % WIDTH))).astype(np.float32)
    return Emission(
        Kernels(remaining, of_blocks, _band_tangents(), of_groups, totals + of_groups, neutral_mev),
        np.array(local_rows),
    )


def _track_integrals(channels: Channels, range_mm: np.ndarray, growth: np.ndarray) -> np.ndarray:
    """[block, node, channel]: ∫ f·growth over the residual range, up to each node."""
    own_mm = csda_range_mm(WATER, channels.energy_mev)
    rates = channels.values * np.interp(own_mm, range_mm, growth)
    sums = np.cumsum((rates[:, 1:] + rates[:, :-1]) / 2 * np.diff(own_mm), axis=1)
    tracks = aligned_zeros(-(-len(rates) // WIDTH), len(range_mm), WIDTH)
    for channel, row in enumerate(sums):
        tracks[channel // WIDTH, :, channel % WIDTH] = np.interp(range_mm, own_mm[1:], row, left=0)
    return tracks


@kernel
def _add_particles(
    particles: np.ndarray,
    knots: np.ndarray,
    polars: np.ndarray,
    ranges_mm: np.ndarray,
    tracks: np.ndarray,
    growth: np.ndarray,
    per_root_mm: float,
    counted: np.ndarray,
    remaining: np.ndarray,
    local: np.ndarray,
    carried_mev: np.ndarray,
    track_mm: np.ndarray,
) -> None:
    """Straight tracks in the continuous slowing down approximation. A deuteron is two protons of its speed."""
    kinds, groups, polar_count, blocks, nodes, _ = remaining.shape
    knot_count = local.shape[1]
    for i in range(len(particles)):
        nucleons, cosine, numbers = int(particles[i, 0]), particles[i, 2], particles[i, 3:]
        group = knots[i] - (knot_count - groups)
        stays = polars[i] < 0 or group < 0
        tracks_each = nucleons / growth[int(math.sqrt(ranges_mm[i]) * per_root_mm + 0.5)]
        for kind in range(0 if stays else kinds):
            carried_mev[kind, group] += numbers[kind] * nucleons * particles[i, 1]
        for node in range(1 if stays else nodes):
            left_mm = ranges_mm[i] - (0 if stays else DEPTH_UNIT_MM * node * node / (cosine * nucleons))
            if left_mm <= 0:
                break
            if not stays:
                track_mm[group, polars[i], node] += (numbers[HYDROGEN] + numbers[OXYGEN]) * tracks_each * left_mm
            position = math.sqrt(left_mm) * per_root_mm
            for block in range(blocks):
                at = (block * tracks.shape[1] + int(position)) * WIDTH
                value = load(tracks, at) + (load(tracks, at + WIDTH) - load(tracks, at)) * (position - int(position))
                value *= load(counted, ((nucleons - 1) * blocks + block) * WIDTH) * tracks_each
                for kind in range(kinds):
                    if stays:
                        row = (kind * knot_count + knots[i]) * blocks + block
                        add_scaled(local, row * WIDTH, value, numbers[kind])
                    else:
                        table = ((kind * groups + group) * polar_count + polars[i]) * blocks + block
                        add_scaled(remaining, (table * nodes + node) * WIDTH, value, -numbers[kind])
