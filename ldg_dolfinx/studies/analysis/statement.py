"""The equation that a problem solves, written with only the terms that it has."""

from ufl.classes import Zero

from ...models.entropies import Boltzmann, Combined
from ...models.entropy import Entropy
from ...physics.discretization import Discretization


def equation_of(discretization: Discretization) -> str:
    """Write the equation in the manual's symbols, on a few lines."""
    problem, equations = discretization.problem, discretization.equations
    model, medium = problem.model, problem.medium
    has_charges = bool(equations.fields.charges.any())
    potentials = _present(
        {
            "V": medium.potential is not None,
            "βzφ": has_charges,
            "∂e/∂ρ": model.energy is not None,
        }
    )
    weight = "" if medium.weight is None else "ω"
    if model.gradient_energy is not None:
        of_gradient = "div(ωκ∇ρ)/ω" if weight else "div(κ∇ρ)"
        potentials = f"{potentials} − {of_gradient}".strip()

    flux = _present({"A∇ρ": model.diffusion is not None, "M∇Ψ": bool(potentials)})
    if medium.conductivity is not None and flux:
        flux = f"({flux})K"
    if equations.carried:
        flux = f"{flux} − ρv".strip()
    if weight and flux:
        flux = f"ω({flux})"
    source = discretization.source()
    has_source = any(not isinstance(source[i], Zero) for i in range(model.size))
    right = _present(
        {
            f"div({flux})": bool(flux),
            f"{weight}f": model.reaction is not None,
            f"{weight}g": has_source or problem.manufacture,
        }
    )
    lines = [f"{weight}∂ₜρ = {right or 0}, for ρ = ({', '.join(model.species)})"]
    if potentials:
        lines.append(f"Ψ = {potentials}")
        if model.mobility is None:
            lines.append(_default_mobility(discretization))
    elif model.mobility is not None:
        lines.append("No potential or energy is given, so the mobility moves nothing")
    lines += [f"−div(ε∇φ) + λφ = ρ_fix + z·ρ, for φ = {field.name}" for field in problem.fields]
    lines += [
        f"{convolution.name}(x) = ∫ kernel(x′ − x) · of(x′) dx′"
        for convolution in problem.convolutions
    ]
    lines += _of_surfaces(discretization)
    return "\n".join(["The equation is", *(f"  {line}" for line in lines)])


def _of_surfaces(discretization: Discretization) -> list[str]:
    """A line for each surface, and one that says what the bulk gets from them."""
    problem, lines = discretization.problem, []
    for surface in problem.surfaces:
        model = surface.model
        terms = {
            "div(A∇m)": model.diffusion is not None,
            "f": model.reaction is not None,
            "g": surface.source is not None,
        }
        lines.append(
            f"∂ₜm = {_present(terms) or 0}, for m = ({', '.join(model.species)}) on a surface"
        )
    if problem.surfaces and not any(wall.exchanged for wall in discretization.walls):
        lines.append("No wall's flux there depends on the densities, so the bulk exchanges nothing")
    return lines


def _default_mobility(discretization: Discretization) -> str:
    entropy = discretization.problem.model.entropy
    line = "M = A (s'')⁻¹, since no mobility is given"
    is_usual = _is_plain_boltzmann(entropy)
    return f"{line}: that is A times the density" if is_usual else line


def _is_plain_boltzmann(entropy: Entropy) -> bool:
    if isinstance(entropy, Combined):
        return all(_is_plain_boltzmann(summand.entropy) for summand in entropy.summands)
    return isinstance(entropy, Boltzmann) and all(float(weight) == 1 for weight in entropy.weights)


def _present(terms: dict[str, bool]) -> str:
    """Join the terms that the problem has."""
    return " + ".join(term for term, is_present in terms.items() if is_present)
