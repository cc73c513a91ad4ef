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

#: A nonlinear parameter is differenced on the scale of its starting value, or of 1 if that is 0, divided by this.
STEPS_IN_START = 100


class Design:
    """The design, as blocks: eta = sum_k c_k h_k(x), where c_k = params[block k] @ its matrix and h_0 = 1.

    ``latent`` lists the me() variables that have error; the others are taken as observed. A nonlinear
    mean has instead one further block for each of its parameters, with c_k the parameter itself.
    """

    def __init__(
        self, spec: ModelSpec, values: Values, nobs: int, latent: list[str], curves: Sequence[Curve] = ()
    ) -> None:
        self.spec = spec
        self.values = values
        self.nobs = nobs
        self.latent = latent
        formula = spec.formula
        self.remainder = formula.nonlinear.remainder if formula.nonlinear else None
        self.parameters = [column.name for column in spec.columns if column.parts is None]
        self._positions = {label: j for j, label in enumerate(latent)}
        #: For each factor, the positions of the latent variables in it.
        self.variables_of = {label: self._latent_in(node) for label, node in formula.factors.items()}

        members: dict[tuple[Part, ...], list[int]] = {(): []}
        for index, column in enumerate(spec.columns):
            if column.parts is not None:
                latent_parts = tuple((label, k) for label, k in column.parts if self.variables_of[label])
                members.setdefault(latent_parts, []).append(index)
        #: The factor columns whose product is h_k.
        self.functions = list(members)
        #: Each block's positions among the coefficients.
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
        """The positions of the latent variables that the expressions use."""
        names = names_in(*filter(None, nodes))
        return [self._positions[name] for name in names if name in self._positions]

    @cached_property
    def matrices(self) -> list[Array]:
        """Each block's exact parts, (columns, n)."""
        matrices = []
        for block, indices in enumerate(self.indices):
            position = block - len(self.functions)
            if 0 <= position < len(self.curve_functions):
                matrices.append(self._curve_matrix(*self.curve_functions[position]))
            else:
                exact = [self._exact_parts(index) for index in indices]
                matrices.append(self.spec.products(exact, self.values, self.nobs))
        return matrices

    def _exact_parts(self, index: int) -> tuple[Part, ...]:
        parts = self.spec.columns[index].parts or ()
        return tuple((label, k) for label, k in parts if not self.variables_of[label])

    def _curve_matrix(self, curve: Curve, column: int | None) -> Array:
        """The exact part of a curve's block: its columns if z is exact, or else its multiplier if that is."""
        z, multiplier = curve.inputs(self.spec, self.values, self.nobs)
        if column is None:
            return curve.columns(z).T
        if self._latent_in(curve.term.by):
            return np.ones((1, self.nobs))
        return multiplier[None]

    def variables(self, block: int) -> list[int]:
        """The positions of the latent variables that h_k depends on."""
        if block >= len(self.functions):
            curve, _ = self.curve_functions[block - len(self.functions)]
            return sorted(self._latent_in(curve.term.variable, curve.term.by))
        variables: set[int] = set()
        for label, _ in self.functions[block]:
            variables.update(self.variables_of[label])
        return sorted(variables)

    def _grid(self, names: list[str], x: Array, rows: Rows) -> tuple[Values, tuple[int, int]]:
        """Flat columns for true values x, (latent, rows or 1, points), and the shape that they flatten.

        If any of the ``names`` is an exact column, there is a row for each of the ``rows``.
        """
        exact_names = [name for name in names if name in self.values and name not in self._positions]
        exact = {name: self.values[name][rows] for name in exact_names}
        height = max([x.shape[1], *map(len, exact.values())])
        points = x.shape[2]
        grid = {name: column.repeat(points) for name, column in exact.items()}
        for j, name in enumerate(self.latent):
            grid[name] = np.broadcast_to(x[j], (height, points)).ravel()
        return grid, (height, points)

    def functions_at(self, x: Array, rows: Rows, blocks: list[int] | None = None) -> Array:
        """h_k(x) as (blocks, rows, points), or (blocks, 1, points) if x and every h_k are shared by rows.

        x is (latent, rows or 1, points).
        """
        if blocks is None:
            blocks = list(range(len(self.indices) - len(self.parameters)))
        products: list[tuple[Part, ...]] = []
        curves = {}
        for position, block in enumerate(blocks):
            if block < len(self.functions):
                products.append(self.functions[block])
            else:
                products.append(())
                curves[position] = self.curve_functions[block - len(self.functions)]

        nodes = [self.spec.formula.factors[label] for parts in products for label, _ in parts]
        for curve, _ in curves.values():
            nodes += [node for node in (curve.term.variable, curve.term.by) if node and self._latent_in(node)]
        grid, shape = self._grid(names_in(*nodes), x, rows)
        h = self.spec.products(products, grid, shape[0] * shape[1])
        self._multiply_by_curves(h, curves, grid)
        return h.reshape(len(products), *shape)

    def _multiply_by_curves(self, h: Array, curves: dict[int, tuple[Curve, int | None]], grid: Values) -> None:
        """Multiply, in place, each row of h that is a key of ``curves`` by the latent part of that curve."""
        numbers = self.spec.evaluate.numbers
        bases = {}
        for position, (curve, column) in curves.items():
            term = curve.term
            if column is not None:
                if curve.label not in bases:
                    z = numbers(term.variable, grid, curve.label).ravel()
                    bases[curve.label] = curve.columns(z).T
                h[position] *= bases[curve.label][column]
            if term.by and self._latent_in(term.by):
                h[position] *= numbers(term.by, grid, curve.label).ravel()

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
        """eta as a function of the local coefficients and x. ``start`` gives the nonlinear parameters' sizes."""
        if not self.remainder:
            return LinearPredictor(len(self.indices), self.functions_at)
        scales = np.where(start != 0, np.abs(start), 1.0) / STEPS_IN_START
        return NonlinearPredictor(len(self.indices), self.remainder_at, scales)

    def observed_eta(self, c: Array) -> Array:
        """eta (n,) from the local coefficients (blocks, n), if there are no latent variables."""
        if not self.remainder:
            return c[0]
        parameters = c[1 : len(self.indices), 0]
        return c[0] + self.remainder_at(self.observed(), EVERY_ROW, parameters)[:, 0]
