"""What a method costs at given sizes: by diagram, by layer and by kernel. Nothing is run."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple

from sympy import Add, Expr, Symbol

from mpccgen.compiler import cost as polynomials
from mpccgen.compiler import plan as schedule_of
from mpccgen.compiler.schedule import Loop, Schedule, Update, untiled
from mpccgen.dsl import Definition, Diagram, Expression, Kernel, Method, Space, Tensor, substitute
from mpccgen.emit import costs
from mpccgen.emit.python import execute, write
from mpccgen.equations import dressing, embedding, tensors
from mpccgen.equations.open_shell import with_spins
from mpccgen.runtime import Executor, TileLoop
from mpccgen.solve.kernels.declarations import declaration
from mpccgen.solve.kernels.keys import Form, Role
from mpccgen.solve.kernels.modules import module_of
from mpccgen.solve.plan import Plan
from mpccgen.spin import BySpin, Spin, blocks_of, blockwise, flat_sizes, size_name
from mpccgen.transforms.spin import Unrestricted, with_spin

SCHEMA_VERSION = 1
FRAGMENT = (tensors.O_F, tensors.V_F)
IN_FRAGMENT = {with_spin(space, spin) for space in FRAGMENT for spin in (None, *Spin)}
WITHOUT_SPIN = {Symbol(size_name(size, spin)): Symbol(size) for size in "ovIA" for spin in Spin}
LAYERS = DRESSING, LOW_LEVEL, SCREENED, SOLVER, ENERGY = (
    "dressing",
    "low level",
    "screened interaction",
    "fragment solver",
    "energy",
)


class Contraction(NamedTuple):
    step: Update
    loop: int | None  # its number
    polynomial: Expr
    flops: int  # as it runs: the tiles on a loop's diagonal make this more than the polynomial
    layer: str


def scaling(polynomial: Expr, nested: Sequence[Space] = (), sizes: costs.Sizes | None = None) -> str:
    """In which both spins' orbitals are counted alike."""
    return costs.scaling(Add(polynomial).xreplace(WITHOUT_SPIN), nested, sizes)


class Tiled(NamedTuple):
    """A schedule's loops, with the tiles that an executor gives them."""

    loops: Sequence[TileLoop]
    executor: Executor

    def flops(self, schedule: Schedule, sizes: costs.Sizes) -> dict[int, int]:
        censuses = [loop.domain.census(self.executor.edge_of(loop)) for loop in self.loops]
        return costs.flops_as_run(schedule, censuses, sizes)

    def figures(self, schedule: Schedule, itemsize: int) -> list[dict[str, Any]]:
        declared = (step for step in schedule.steps if isinstance(step, Loop))
        return [
            {
                "over": [untiled(tile).size for tile in own.tiles],
                "edge": int(min(edge := self.executor.edge_of(loop), max(loop.domain.extents))),
                "tiles": int(self.executor.tile_count(loop)),
                "flops": int(loop.total_flops(edge)),
                "bytes": int(self.executor.in_flight(loop) * itemsize),
            }
            for own, loop in zip(declared, self.loops)
        ]


def figures(
    schedule: Schedule, sizes: costs.Sizes, nested: Sequence[Space], itemsize: int = 8, tiled: Tiled | None = None
) -> dict[str, Any]:
    """What a report says of one compiled piece, as JSON values. Unless it is `tiled`, in the limit of small tiles."""
    polynomial, largest = polynomials.flops(schedule), costs.largest_intermediate(schedule, sizes)
    as_run = tiled.flops(schedule, sizes) if tiled else {}
    path = [
        {"step": formula, "scaling": scaling(flops), "flops": as_run.get(id(step), costs.value(flops, sizes))}
        for step, formula, flops in costs.path(schedule)
    ]
    return {
        "scaling": scaling(polynomial, nested, sizes),
        "polynomial": str(polynomial),
        "flops": sum(as_run.values()) if tiled else costs.value(polynomial, sizes),
        "exhaustive": schedule.is_exhaustive,
        "largest_intermediate": largest
        and {
            "name": largest.name,
            "shape": scaling(largest.elements),
            "bytes": costs.value(largest.elements, sizes) * itemsize,
            "tiled": largest.tiled,
        },
        "path": path,
    } | ({"loops": tiled.figures(schedule, itemsize)} if tiled else {})


def result_of(expression: Expression) -> Expression:
    """The left side for an energy or a diagram that is compiled alone: holes first, and doubles symmetric in pairs."""
    out = tuple(sorted(expression.open, key=lambda index: (index.space.root.name, index.name)))
    return Tensor("r", [index.space for index in out], tensors.PAIR if len(out) == 4 else ())[out]


@dataclass(frozen=True)
class Costs:
    """A plan's costs. An iteration is one call of its main kernel, and the solver's step after it."""

    plan: Plan
    limits: Mapping[str, int | None] = field(default_factory=dict)  # what the report says of the memory limit

    @property
    def method(self) -> Method:
        return self.plan.iterated

    @property
    def role(self) -> Role:
        """Of the main kernel."""
        return Role.RESIDUAL if self.plan.low_level else Role.MP2_ENERGY

    @cached_property
    def kernel(self) -> Kernel:
        return declaration(self.plan.key(self.role))

    @cached_property
    def schedule(self) -> Schedule:
        return schedule_of(self.kernel)

    @cached_property
    def module(self) -> ModuleType:
        blocks = self.kernel.blocks if isinstance(self.kernel, Unrestricted) else None
        return execute(write(self.schedule, blocks), self.schedule.name)

    @cached_property
    def flops(self) -> int:
        """Of one call of the main kernel."""
        return self.module.flops(self.plan.kernel_sizes, self.plan.executor)

    @cached_property
    def loops(self) -> Sequence[Any]:
        """As the executor sees them."""
        return self.module.cost_at(self.plan.kernel_sizes).loops

    @cached_property
    def contractions(self) -> list[Contraction]:
        loops = [step for step in self.schedule.steps if isinstance(step, Loop)]
        numbers = {id(loop): number for number, loop in enumerate(loops)}
        flops = Tiled(self.loops, self.plan.executor).flops(self.schedule, flat_sizes(self.plan.kernel_sizes))
        return [
            Contraction(step, numbers.get(id(loop)), polynomial, flops[id(step)], self._layer(step))
            for step, loop, _, polynomial in polynomials.contractions(self.schedule)
        ]

    def power(self, *fixed: str) -> int:
        """Of N, in a whole run's flops. A quadrature's points never grow."""
        sizes = {name: blockwise(int, size) for name, size in self.plan.sizes.items()}
        return costs.power_of_n(lambda grown: replace(self.plan, sizes=grown).flops, sizes, {"L", *fixed})

    def _layer(self, step: Update) -> str:
        """The first layer that needs a step pays for it."""
        served = step.term.sources - {ENERGY}
        if DRESSING in served:
            return DRESSING
        if step.term.sources == {ENERGY} or (self.role is Role.MP2_ENERGY and not served):
            return ENERGY
        if self.method.fragment == "whole":
            return SOLVER
        low_level = {diagram.name for diagram in self.method.diagrams if diagram.everywhere}
        if served and served <= low_level:
            return LOW_LEVEL
        return SOLVER if all(index.space in IN_FRAGMENT for index in step.term.uses) else SCREENED

    def layer_polynomial(self, layer: str) -> Expr:
        """Of the main kernel."""
        return Add(*(c.polynomial for c in self.contractions if c.layer == layer))

    def layers(self) -> Iterator[dict[str, Any]]:
        plan, calls = self.plan, self.plan.calls
        main = {layer: sum(c.flops for c in self.contractions if c.layer == layer) for layer in LAYERS}
        run = {layer: flops * (calls[self.role] + calls.get(Role.SCREEN, 0)) for layer, flops in main.items()}
        for role in calls.keys() - {self.role}:
            flops = calls[role] * plan.cost(role)
            if role is Role.SCREEN:  # it takes the place of one call of the main kernel
                run[SOLVER if self.method.fragment == "whole" else SCREENED] += flops - calls[role] * self.flops
            elif role in (Role.ENERGY, Role.MP2_ENERGY):
                run[ENERGY] += flops
            else:  # a part of the step from one iteration to the next
                layer = SOLVER if role is Role.MICRO_LINEAR or self.method.fragment == "whole" else LOW_LEVEL
                run[layer] += flops
                main[layer] += flops // (plan.iterations - 1)
        for layer in LAYERS:
            dearest = max((c for c in self.contractions if c.layer == layer), key=lambda c: c.flops, default=None)
            step = scaling(dearest.polynomial) if dearest else None
            yield {"name": layer, "dearest_step": step, "iteration_flops": main[layer], "run_flops": run[layer]}
        if plan.method.corrections:
            yield {
                "name": "corrections",
                "dearest_step": None,
                "iteration_flops": 0,
                "run_flops": plan.correction_flops,
            }

    def kernels(self) -> Iterator[dict[str, Any]]:
        plan = self.plan
        for role, calls in plan.calls.items():
            module = self.module if role is self.role else module_of(plan.key(role))
            yield {
                "name": plan.key(role).name,
                "calls": calls,
                "flops": module.flops(plan.kernel_sizes, plan.executor),
                "bytes": module.memory(plan.kernel_sizes, plan.executor, plan.dtype.itemsize),
            }

    def alone(self, diagram: Diagram) -> dict[str, Any]:
        """A diagram, or what pruning leaves of it, compiled by itself from stored amplitudes and dressed factors."""
        method, expression = self.method, diagram.expression
        if diagram.name in method.pruned:
            expression = embedding.pruned(diagram, method)
        elif method.fragment != "whole" and not diagram.everywhere:
            expression = embedding.on_fragment(diagram)
        return self._alone(expression)

    def _alone(self, expression: Expression) -> dict[str, Any]:
        method, sizes = self.method, flat_sizes(self.plan.sizes)
        result = result_of(expression)
        fitting = dressing.density_fitting
        declarations = [Definition(result, expression), *method.definitions, fitting]
        kernel = Kernel("alone", [result], declarations, self.kernel.sizes)
        terms = substitute(embedding.written_out(expression, method), fitting).terms
        if self.plan.spin:
            kernel = with_spins(kernel, antisymmetrised=False)
            terms = tuple(term for d in kernel.declarations if isinstance(d, Definition) for term in d.right.terms)
        naive = costs.value(costs.naive_flops(terms), sizes)
        return figures(schedule_of(kernel), sizes, FRAGMENT, self.plan.dtype.itemsize) | {"naive_flops": naive}

    def corrections(self) -> Iterator[dict[str, Any]]:
        """Each as its kernel, which runs once."""
        plan = self.plan
        for kind in plan.method.corrections:
            sizes = flat_sizes(plan.correction_sizes(kind))
            schedule = schedule_of(declaration(plan.key(kind)))
            tiled = Tiled(module_of(plan.key(kind)).cost_at(sizes).loops, plan.executor)
            yield {"name": kind.name} | figures(schedule, sizes, FRAGMENT, plan.dtype.itemsize, tiled)

    def saving(self, diagram: Diagram) -> int | None:
        """The flops a call with the diagram, less those with it pruned or, where there is no environment, removed."""
        method, name = self.method, diagram.name
        if diagram.everywhere:
            return None
        if method.fragment == "chosen" and not embedding.can_be_pruned(diagram, method):
            return None
        if name in method.pruned:
            return self._of(method.restore(name)).flops - self.flops
        return self.flops - self._of(method.prune(name) if method.fragment == "chosen" else method.remove(name)).flops

    def _of(self, method: Method) -> Costs:
        return Costs(replace(self.plan, method=method))

    def document(self, *, savings: bool = True) -> dict[str, Any]:
        """The report as JSON values. Each saving takes a compilation."""
        plan, method = self.plan, self.method
        diagrams = [
            {"name": d.name, "title": d.title, "pruned": d.name in method.pruned}
            | self.alone(d)
            | {"pruning_saves": self.saving(d) if savings else None}
            for d in method.diagrams
            if d.everywhere or method.fragment != "empty"
        ]
        layers = list(self.layers())
        kept = [plan.correction_sizes(kind)["A"] for kind in plan.method.corrections if kind.natural]
        sizes = {name: plan.sizes[name] for name in ("ovIAQL" if plan.form is Form.LAPLACE else "ovIAQ")}
        sizes |= {"T": kept[0]} if kept else {}
        beta = {name: int(blocks_of(size)[1]) for name, size in sizes.items() if isinstance(size, BySpin)}
        return {
            "schema_version": SCHEMA_VERSION,
            "method": (plan.method if plan.method.corrections else method).name,
            "fragment": method.fragment,
            "sizes": {name: int(blocks_of(size)[0]) for name, size in sizes.items()},
            **({"beta_sizes": beta} if beta else {}),
            "low_level": plan.low_level_name,
            "form": plan.form and plan.form.value,
            "dtype": plan.dtype.name,
            "iterations": plan.iterations,
            "micro_cycles": plan.micro_cycles,
            "kernel_flops": self.flops,
            "exhaustive": self.schedule.is_exhaustive,
            "power": self.power(),
            "power_at_fixed_fragment": self.power(*"IAT") if method.fragment == "chosen" else None,
            "loops": Tiled(self.loops, plan.executor).figures(self.schedule, plan.dtype.itemsize),
            "iteration_flops": sum(layer["iteration_flops"] for layer in layers),
            "run_flops": sum(layer["run_flops"] for layer in layers),
            "peak_memory_bytes": int(plan.bytes),
            **self.limits,
            "diagrams": diagrams,
            "energy": {"name": ENERGY} | self._alone(method.energy),
            "corrections": list(self.corrections()),
            "layers": layers,
            "kernels": list(self.kernels()),
        }
