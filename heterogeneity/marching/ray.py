"""What a ray holds. Rays are stored in groups of eight, rays[group, quantity, lane], so the march is vector code."""

from heterogeneity.marching.simd import WIDTH

# fmt: off
(
    X, Y, SLOPE_X, SLOPE_Y,  # the straight line, in beam coordinates
    XI_X, XI_Y,  # the reduced scattering vector
    HAND,  # +1 if it turns from x towards y, −1 if the other way
    ANGLE_MOMENT, CROSS_MOMENT, RADIUS_MOMENT,  # ∫ T·(z − z′)ⁿ dz′ for n = 0, 1, 2
    WEIGHT,  # protons, corrected for any absorption beyond water's
    DEPTH,  # water-equivalent, mm
    PATH,  # length of the straight line per unit z
    POWER,  # T in its last stride, which is the guess for the next
    POINT,  # of the lattice, from which it started: its row in `Split.shares`
    EXCESS_VARIANCE, STRAGGLE_NODE,  # range straggling beyond water's, and the ray's quadrature node in it
    KINK_DEPTH, KINK_X, KINK_Y, KINK_SECANT,  # an elastic collision: the ray counts only after it, on a new slope
    RECOIL_DEPTH,  # the range that the collision costs
    KINK_SPAN, PEAK_SPAN,  # the ray stands for collisions over this much depth, and for Bragg peaks over this much
    QUANTITIES,  # a multiple of four, as they are gathered four at a time
) = range(25)
# fmt: on

GROUP_SIZE = QUANTITIES * WIDTH
STOPPED_MM = 1e6  # a depth for the lanes that hold no ray
