"""What ties parameters together: fractions, a shared background, correlations and constraints on formulas.

Fixing one of such parameters leaves the others with their conditional distribution.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from hepcount._util.arrays import Array
from hepcount._util.checks import check_choice, check_covariance
from hepcount.distributions.dirichlet import Dirichlet
from hepcount.distributions.gamma_dirichlet import GammaDirichlet
from hepcount.errors import InputError
from hepcount.model import formula
from hepcount.model.binning import Binning
from hepcount.model.channel import Channel
from hepcount.model.parameters import Kind, Origin, Parameter, gamma_parameter
from hepcount.model.process import BACKGROUND_SHIFT, COVARIANCE, FRACTIONS, SHARED
from hepcount.model.specification import FormulaConstraint, signal_channels
from hepcount.model.terms.assembly import Assembly, ProcessDraft, is_negligible, origin_in
from hepcount.model.terms.tables import CONSTRAINT_COUNT, NO_FACTOR, SINGULAR, NormalBlock, ProcessInfo, Simplex

#: Fixed values that must agree, such as fractions that add up to 1, may differ by this much of their scale.
_AGREEMENT = 1e-6


def add_fractions(assembly: Assembly, channels: Sequence[Channel], fractions: Dirichlet) -> dict[str, int]:
    """Returns the parameter of each channel that has a signal."""
    names = [channel.name for channel in signal_channels(channels)]
    origins = [Origin(FRACTIONS, "fraction", name) for name in names]
    index = assembly.add_simplex(origins, fractions.concentration, fractions._auxiliary_counts)
    return dict(zip(names, index.tolist(), strict=True))


def add_shared_background(assembly: Assembly, shared: GammaDirichlet) -> None:
    layout, total = assembly.layout, shared.total
    places = [(channel, i) for channel in layout.channels for i in range(channel.size)]
    for place in places:
        assembly.reserve(origin_in(*place, SHARED, SHARED).name)
    factors, nominal = [], np.ones(len(places))
    if is_negligible(total.shape, total.rate):
        nominal *= total.mean()
    else:
        counts = float(total._auxiliary_counts)
        parameter = gamma_parameter(SHARED, total.shape, total.rate, counts, SHARED, Origin(SHARED, SHARED))
        factors.append(np.full(len(places), assembly.declare_own(parameter)))
    if isinstance(shares := shared.fractions, Dirichlet):
        origins = [origin_in(*place, SHARED, "shared_fraction") for place in places]
        factors.append(assembly.add_simplex(origins, shares.concentration, shares._auxiliary_counts))
    else:
        nominal *= shares
    for position in range(len(layout.channels)):
        part = layout.bins_of(position)
        info = ProcessInfo(position, SHARED, is_signal=False)
        assembly.add_process(ProcessDraft(info, nominal[part], [factor[part] for factor in factors]))


def add_covariance(assembly: Assembly, matrix: Array, background: Array) -> None:
    """One additive shift in each bin, which stops where it would make the background negative."""
    layout = assembly.layout
    sigma, index = np.sqrt(np.diag(matrix)), np.full(len(background), NO_FACTOR)
    for position, channel in enumerate(layout.channels):
        part = layout.bins_of(position)
        for i in np.flatnonzero(sigma[part]).tolist():
            where, origin = part.start + i, origin_in(channel, i, COVARIANCE, BACKGROUND_SHIFT)
            lower, width = -max(float(background[where]), 0.0), float(sigma[where])
            shift = Parameter(origin.name, Kind.CORRELATED, 0.0, lower, sigma=width, group=COVARIANCE, origin=origin)
            index[where] = assembly.declare_own(shift)
        if sigma[part].any():
            info = ProcessInfo(position, BACKGROUND_SHIFT, is_signal=False)
            assembly.add_process(ProcessDraft(info, 1.0 * (sigma[part] > 0), [index[part]]))
    if sigma.any():
        assembly.blocks.append(NormalBlock(index[sigma > 0], matrix[np.ix_(sigma > 0, sigma > 0)]))


def add_correlations(assembly: Assembly, correlations: Mapping[tuple[str, str], float]) -> None:
    members = assembly.members
    normal = (i for i, one in enumerate(members) if one.kind == Kind.NORMAL and one.sigma_below is None)
    eligible = {members[i].name: i for i in normal if not (members[i].fixed or members[i].origin)}
    names = {check_choice(name, eligible, "Norm or Shape in correlations:") for pair in correlations for name in pair}
    index = np.array(sorted(eligible[name] for name in names))
    row = {members[i].name: position for position, i in enumerate(index)}
    matrix = np.eye(len(index))
    for (first, second), rho in correlations.items():
        matrix[row[first], row[second]] = matrix[row[second], row[first]] = rho
    sigma = np.array([members[i].sigma for i in index])
    matrix = check_covariance(matrix, len(index), "the matrix of correlations") * np.outer(sigma, sigma)
    assembly.blocks.append(NormalBlock(index, matrix))
    for i in index:
        members[i] = replace(members[i], kind=Kind.CORRELATED)


def add_constraints(
    assembly: Assembly, constraints: Sequence[FormulaConstraint], fixed: Collection[str]
) -> tuple[FormulaConstraint, ...]:
    """One more bin for each normal term on a formula; see `CONSTRAINT_COUNT`. Returns those that have one.

    Like a fixed parameter, a formula of fixed parameters has no term.
    """
    binning, added = Binning("a constraint", ()), list[FormulaConstraint]()
    for constraint in constraints:
        constraint.formula._declare(assembly, binning)
    for constraint in constraints:
        (expression,) = assembly.written_out(constraint.formula, binning)
        if all(name in fixed or assembly.members[assembly.positions[name]].fixed for name in expression.names):
            continue
        per_unit = CONSTRAINT_COUNT**0.5 / constraint.std
        # A linear formula becomes plain factors, which keeps a linear model linear.
        if expression.substituted(dict.fromkeys(expression.names, formula.name("x"))).is_linear_in("x"):
            offset, slopes = expression.with_slopes(dict.fromkeys(expression.names, 0.0))
            parts = {assembly.positions[name]: float(slope) for name, slope in slopes.items() if slope}
        else:
            offset, parts = np.zeros(()), {int(constraint.formula._slots(assembly, binning)[0]): 1.0}
        if not np.isfinite([float(offset), *parts.values()]).all():
            raise InputError(f"the constrained formula {constraint.formula.name!r:.200} has no finite value")
        constant = CONSTRAINT_COUNT + per_unit * (float(offset) - constraint.mean)
        assembly.add_constraint_cell(len(added), constant, NO_FACTOR)
        for slot, slope in parts.items():
            assembly.add_constraint_cell(len(added), per_unit * slope, slot)
        added.append(constraint)
    return tuple(added)


def hold(assembly: Assembly, values: Mapping[str, float]) -> None:
    """Fix these parameters. Correlated normals and Dirichlets become their conditional distributions."""
    members = assembly.members
    for name, value in values.items():
        position = assembly.positions[name]
        members[position] = members[position].held_at(value)
    assembly.simplices = [rest for simplex in assembly.simplices if (rest := _condition_simplex(simplex, members))]
    assembly.blocks = [left for block in assembly.blocks if (left := _condition_block(block, members))]


def _condition_simplex(simplex: Simplex, members: list[Parameter]) -> Simplex | None:
    free = [i for i in simplex.index.tolist() if not members[i].fixed]
    if len(free) == len(simplex.index):
        return simplex
    held = {members[i].name: members[i].nominal for i in simplex.index if members[i].fixed}
    room = 1 - sum(held.values())
    if room < -_AGREEMENT or (room > _AGREEMENT and not free):
        raise InputError(f"the fixed fractions {list(held)!r:.200} add up to {1 - room:g}, but all must add up to 1")
    if len(free) == 1 or room <= _AGREEMENT:
        for i in free:
            members[i] = members[i].held_at(max(room, 0.0) / len(free))
        return None
    # The others share what is left: their terms peak at `room` times their shares of the counts that they have.
    concentration = simplex.concentration[np.isin(simplex.index, free)]
    counts = np.array([members[i].auxiliary for i in free])
    shares = counts / counts.sum() if counts.any() else concentration / concentration.sum()
    for i, share in zip(free, shares.tolist(), strict=True):
        members[i] = replace(members[i], nominal=room * share, rate=float(counts.sum()) / room)
    return Simplex(np.array(free), concentration, room)


def _condition_block(block: NormalBlock, members: list[Parameter]) -> NormalBlock | None:
    """The Schur complement: mean m + C_fh C_hh^+ (x - m_h) and covariance C_ff - C_fh C_hh^+ C_hf."""
    is_held = np.array([members[i].fixed for i in block.index])
    if not is_held.any():
        return block
    held, free = block.index[is_held], block.index[~is_held]
    sigma = np.sqrt(np.diag(block.covariance))
    correlation = block.covariance / np.outer(sigma, sigma)
    among_held, across = correlation[np.ix_(is_held, is_held)], correlation[np.ix_(~is_held, is_held)]
    pulls = np.array([members[i].nominal - members[i].auxiliary for i in held]) / sigma[is_held]
    inverse = np.linalg.pinv(among_held, SINGULAR, hermitian=True)
    if (miss := np.abs(among_held @ inverse @ pulls - pulls) > _AGREEMENT).any():
        names = [members[i].name for i in held[miss]]
        raise InputError(f"the parameters {names!r:.200} are fully correlated, and cannot be fixed at these values")
    shifts = across @ inverse @ pulls * sigma[~is_held]
    left = correlation[np.ix_(~is_held, ~is_held)] - across @ inverse @ across.T
    varies = np.diag(left) > SINGULAR
    covariance = left * np.outer(sigma[~is_held], sigma[~is_held])
    for i, shift, variance, still_varies in zip(free, shifts.tolist(), np.diag(covariance), varies, strict=True):
        mean = members[i].auxiliary + shift
        if still_varies:
            kind = Kind.CORRELATED if varies.sum() > 1 else Kind.NORMAL
            members[i] = replace(members[i], kind=kind, nominal=mean, auxiliary=mean, sigma=float(variance) ** 0.5)
        else:
            members[i] = members[i].held_at(mean)
    return NormalBlock(free[varies], covariance[np.ix_(varies, varies)]) if varies.sum() > 1 else None
