"""What a local run asks for and will take, known before its SCF."""

from mpccgen.dsl import Method
from mpccgen.errors import InputError
from mpccgen.settings import Group, Settings, options_of
from mpccgen.solve.local.plan import Plan

from ..results import PlanSummary


def is_local(method: Method) -> bool:
    return method.fragment == "local"


def check_options(method: Method, settings: Settings, *, forces: bool = False) -> None:
    """With no molecule."""
    other = "mpcc-t" if method.corrections else "mpcc"
    if forces:
        raise InputError(f"{method.name} has no forces, since its cuts make the energy step. Give --method {other}.")
    foreign = (*options_of(Group.FRAGMENT, Group.TRIPLES, Group.LOW_LEVEL), "micro_cycles", "tol")
    if given := settings.changed(*foreign):
        raise InputError(
            f"{given[0]} has no meaning for {method.name}, in which every occupied orbital is a fragment, and "
            f"--accuracy sets all cuts and tolerances. Leave it out, or give --method {other}."
        )


def check_closed_shell(method: Method, reference: str) -> None:
    if reference != "rhf":
        other = "mpcc-t" if method.corrections else "mpcc"
        raise InputError(f"{method.name} needs a closed shell's RHF, not a {reference.upper()}. Give --method {other}.")


def summary_of(plan: Plan) -> PlanSummary:
    return PlanSummary("exact", None, plan.dtype.name, plan.threads, 0, 0, plan.storage.spill, 0, 0)
