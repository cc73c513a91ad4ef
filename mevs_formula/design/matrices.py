"""The design as blocks. Each column is an exact part times one function of the true values."""

import ast
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._arrays import Array, Rows
from ..formula.frames import Values
from ..formula.syntax import names_in
from ..scores.predictor import EVERY_ROW, LinearPredictor, NonlinearPredictor, Predictor
from .curves import Curve
from .layout import Part
from .spec import ModelSpec


class Design:
    """The design, as blocks: eta = sum_k c_k h_k(x), where c_k = params[block k] @ its matrix and h_0 = 1.

    ``latent`` lists the me() variables that have error; the others are taken as observed. A nonlinear
    mean has instead one further block for each of its parameters, with c_k the parameter itself.
    """

    def __init__(
        self, spec: ModelSpec, values: Values, nobs: int, latent: list[str], curves: Sequence[Curve] = ()
    ) -> None:
        self.spec, self.values, self.nobs, self.latent = spec, values, nobs, latent
        formula = spec.formula
        self.remainder = formula.nonlinear.remainder if formula.nonlinear else None
        self.parameters = [column.name for column in spec.columns if column.parts is None]
        self._positions = {label: j for j, label in enumerate(latent)}
        self.variables_of = {label: self._latent_in(node) for label, node in formula.factors.items()}
        members: dict[tuple[Part, ...], list[int]] = {(): []}
        for index, column in enumerate(spec.columns):
            if column.parts is not None:
                members.setdefault(tuple(p for p in column.parts if self.variables_of[p[0]]), []).append(index)
        #: The factor columns whose product is h_k.
        self.functions = list(members)
        self.indices = [np.array(indices, dtype=int) for indices in members.values()]
        #: After those come the functions that curves add: each curve, with its column if z is a true value.
        self.curve_functions: list[tuple[Curve, int | None]] = []
        for curve in curves:
            if self._latent_in(curve.term.variable):
                self.curve_functions += [(curve, column) for column in range(len(curve.indices))]
                self.indices += list(curve.indices[:, None])
            elif self._latent_in(curve.term.by):
                self.curve_functions.append((curve, None))
                self.indices.append(curve.indices)
        self.has_curve_of_true_value = any(column is not None for _, column in self.curve_functions)
        self.indices += [np.array([i]) for i, column in enumerate(spec.columns) if column.parts is None]

    def _latent_in(self, *nodes: ast.expr | None) -> list[int]:
        return [self._positions[name] for name in names_in(*filter(None, nodes)) if name in self._positions]

    @cached_property
    def matrices(self) -> list[Array]:
        """Each block's exact parts, (columns, n)."""
        matrices = []
        for block, indices in enumerate(self.indices):
            if 0 <= (position := block - len(self.functions)) < len(self.curve_functions):
                curve, column = self.curve_functions[position]
                z, multiplier = curve.inputs(self.spec, self.values, self.nobs)
                exact_by = np.ones(self.nobs) if self._latent_in(curve.term.by) else multiplier
                matrices.append(curve.columns(z).T if column is None else exact_by[None])
                continue
            parts = [self.spec.columns[i].parts or () for i in indices]
            exact = [tuple(p for p in column if not self.variables_of[p[0]]) for column in parts]
            matrices.append(self.spec.products(exact, self.values, self.nobs))
        return matrices

    def variables(self, block: int) -> list[int]:
        """Which latent variables h_k depends on."""
        if block >= len(self.functions):
            term = self.curve_functions[block - len(self.functions)][0].term
            return sorted(self._latent_in(term.variable, term.by))
        return sorted({v for label, _ in self.functions[block] for v in self.variables_of[label]})

    def _grid(self, names: list[str], x: Array, rows: Rows) -> tuple[Values, tuple[int, int]]:
        """Flat columns for true values x, (latent, rows or 1, points). Exact columns force every row."""
        exact = {name: self.values[name][rows] for name in names if name in self.values and name not in self._positions}
        shape = (max([x.shape[1], *map(len, exact.values())]), x.shape[2])
        grid = {name: column.repeat(shape[1]) for name, column in exact.items()}
        grid |= {name: np.broadcast_to(x[j], shape).ravel() for j, name in enumerate(self.latent)}
        return grid, shape

    def functions_at(self, x: Array, rows: Rows, blocks: list[int] | None = None) -> Array:
        """h_k(x) as (blocks, rows, points), or (blocks, 1, points) if x and every h_k are shared by rows."""
        count = len(self.functions)
        blocks = list(range(len(self.indices) - len(self.parameters))) if blocks is None else blocks
        wanted = [self.functions[k] if k < count else () for k in blocks]
        curves = {k: self.curve_functions[k - count] for k in blocks if k >= count}
        nodes = [self.spec.formula.factors[label] for parts in wanted for label, _ in parts]
        nodes += [
            node
            for curve, _ in curves.values()
            for node in (curve.term.variable, curve.term.by)
            if node and self._latent_in(node)
        ]
        grid, shape = self._grid(names_in(*nodes), x, rows)
        h, bases = self.spec.products(wanted, grid, shape[0] * shape[1]), {}
        for row, (curve, column) in ((h[i], curves[k]) for i, k in enumerate(blocks) if k in curves):
            if column is not None:
                if curve.label not in bases:
                    bases[curve.label] = curve.columns(
                        self.spec.evaluate.numbers(curve.term.variable, grid, curve.label).ravel()
                    ).T
                row *= bases[curve.label][column]
            if curve.term.by and self._latent_in(curve.term.by):
                row *= self.spec.evaluate.numbers(curve.term.by, grid, curve.label).ravel()
        return h.reshape(len(wanted), *shape)

    def remainder_at(self, x: Array, rows: Rows, parameters: Array) -> Array:
        """The nonlinear part of the mean, (rows or 1, points)."""
        assert self.remainder
        grid, shape = self._grid(names_in(self.remainder), x, rows)
        grid |= dict(zip(self.parameters, parameters))
        result = self.spec.evaluate.numbers(self.remainder, grid, "A nonlinear mean")
        return np.broadcast_to(result, shape[0] * shape[1]).reshape(shape)

    def observed(self) -> Array:
        """The latent variables' stand-in values, (latent, n, 1)."""
        return np.array([self.values[name] for name in self.latent]).reshape(-1, self.nobs, 1)

    def predictor(self, start: Array) -> Predictor:
        """``start`` gives the nonlinear parameters' orders of magnitude."""
        if not self.remainder:
            return LinearPredictor(len(self.indices), self.functions_at)
        return NonlinearPredictor(len(self.indices), self.remainder_at, np.where(start != 0, np.abs(start) / 100, 1e-2))

    def observed_eta(self, c: Array) -> Array:
        """eta from the local coefficients, if there are no latent variables."""
        if not self.remainder:
            return c[0]
        return c[0] + self.remainder_at(self.observed(), EVERY_ROW, c[1 : len(self.indices), 0])[:, 0]
