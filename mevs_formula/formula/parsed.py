"""What a formula asks for, before any data are read."""

import ast
import copy
from collections.abc import Callable, Mapping, Set

from ..exceptions import MEVSError
from .algebra import Expansion, with_ranges
from .left_side import LeftSide
from .markers import (
    Declaration,
    SmoothTerm,
    find_declarations,
    read_smooth,
    true_value_rule,
)
from .nonlinear import NonlinearMean, split_mean
from .scope import Scope
from .syntax import Parser, called, name_node, names_in, rewrite, summands, text_of

#: What brms writes after a bar on the left, and what to do here.
BRMS_TERMS = {
    **dict.fromkeys(["se", "mi"], "Write me(y, sd=s) ~ ... for a response with error bars."),
    "trials": 'Write cbind(y, n - y) with family="binomial".',
    "weights": "Pass weights= to mevs().",
    "rate": "Pass exposure= to mevs().",
    "subset": "Pass subset= to mevs().",
    **dict.fromkeys(["cens", "trunc"], "Censored and truncated responses have no counterpart here."),
}


class ParsedFormula:
    """A formula's response, terms, smooths and declared errors, before any data are read.

    ``reserved`` columns (weights, groups) are left out of ``.``; ``parameters`` come from ``start=``, and
    ``variances`` from ``error_cov=``. ``read_left`` is the response's own reader.
    """

    def __init__(
        self,
        formula: str,
        scope: Scope,
        reserved: list[str],
        parameters: list[str],
        variances: Mapping[str, float],
        read_left: Callable[[ast.expr], LeftSide],
    ) -> None:
        if not isinstance(formula, str):
            raise MEVSError(f"The formula must be text such as 'y ~ x', not {type(formula).__name__}.")
        self.text, self.scope, self.reserved, self.parameters = formula, scope, reserved, parameters
        scope.parameters = parameters
        left, right = Parser(formula, scope.is_name).formula()
        pairs = [(sign, _unquoted(node)) for sign, node in summands(right)]
        match left:
            case ast.BinOp(_, ast.BitOr(), extra) if any(called(part) in BRMS_TERMS for part in ast.walk(extra)):
                name = next(name for part in ast.walk(extra) if (name := called(part)) in BRMS_TERMS)
                raise MEVSError(f"brms's y | {name}() is not supported. {BRMS_TERMS[str(name)]}")
        self.left = read_left(_unquoted(left))
        self.response = self.left.response
        self.response_declaration = self.left.declaration
        #: The variables in ``strata()``.
        self.strata: list[ast.expr] = []
        #: The column in ``cluster()``, which is another way to give ``groups=``.
        self.cluster: str | None = None
        self._written = find_declarations([node for _, node in pairs])
        self.declarations = self._written | self._declared_by(variances)
        self._true_values = true_value_rule(self.declarations)
        self.terms: list[tuple[str, ...]] = []
        self.factors: dict[str, ast.expr] = {}
        self.smooths: list[SmoothTerm] = []
        self.offsets: list[ast.expr] = []
        self.cautions: list[str] = []
        #: Columns of terms that were subtracted. As in R, a blank in one still drops its row.
        self.subtracted: list[str] = []
        self.intercept = False
        self.nonlinear: NonlinearMean | None = None
        if parameters:
            self._read_expression(pairs)
        else:
            self._read_terms(pairs, reserved)
        del self._true_values
        self._drop_unused_declarations()
        self.declarations |= {label: d.bound(scope) for label, d in self._written.items() if label in self.declarations}
        if variances and not self.declarations.keys() - self._written.keys():
            raise MEVSError("The formula uses none of the columns in error_cov=. Add them to it, or drop error_cov=.")
        self._check_errors_are_not_bypassed()

    def _declared_by(self, variances: Mapping[str, float]) -> dict[str, Declaration]:
        for name in self.scope.columns_in(self.response):
            if name in variances:
                raise MEVSError(f"error_cov= names {name}, of the response. Take it out, and write me({name}, sd=) ~.")
        for own in self._written.values():
            for name in (name for name in (own.name, *names_in(*own.readings)) if name in variances):
                raise MEVSError(f"The error of {name} is declared by both {own.label} and error_cov=. Keep one.")
        return {
            f"me({name})": Declaration(name, [name_node(name)], {"var": ast.Constant(variance)})
            for name, variance in variances.items()
        }

    def _drop_unused_declarations(self) -> None:
        used = set(names_in(*self.predictors()))
        self.declarations = {label: own for label, own in self.declarations.items() if label in used}

    def narrowed(self, terms: Set[str]) -> "ParsedFormula":
        """With only the terms that have those labels, and all the smooths, offsets and strata."""
        other = copy.copy(self)
        other.terms = [term for term in self.terms if ":".join(term) in terms]
        other.factors = {label: self.factors[label] for term in other.terms for label in term}
        other._drop_unused_declarations()
        return other

    def of_variable(self, label: str) -> "ParsedFormula":
        """With that declared variable as its only term, or with none if it is the response."""
        other = copy.copy(self)
        other.declarations = {own: self.declarations[own] for own in [label] if own in self.declarations}
        other.factors = {own: name_node(own) for own in other.declarations}
        other.terms, other.smooths, other.intercept = [(own,) for own in other.factors], [], True
        return other

    def expressions(self) -> list[ast.expr]:
        """All that it evaluates."""
        declared = [*self.declarations.values(), *filter(None, [self.response_declaration])]
        nodes = [node for own in declared for node in (*own.readings, *own.arguments.values())]
        return [self.response, *self.predictors(), *self.strata, *nodes]

    def columns(self) -> list[str]:
        """All that it reads."""
        return self.scope.columns_in(*self.expressions())

    @property
    def _markers(self) -> tuple[str, ...]:
        return ("s", "offset", *self.left.markers)

    def predictors(self) -> list[ast.expr]:
        """Every expression that makes up the right side."""
        remainder = [self.nonlinear.remainder] if self.nonlinear and self.nonlinear.remainder else []
        smoothed = [node for term in self.smooths for node in (term.variable, term.by) if node]
        return [*self.factors.values(), *remainder, *smoothed, *self.offsets]

    def error_prone(self, node: ast.expr) -> list[str]:
        return [name for name in names_in(node) if name in self.declarations]

    def _prepare(self, node: ast.expr) -> ast.expr:
        node = rewrite(node, self._true_values)
        if isinstance(node, ast.Name) and node.id in self.declarations:
            return node
        if isinstance(node, ast.Call) and called(node) in self._markers:
            keywords = [ast.keyword(k.arg, self.scope.bind(k.value, self.declarations)) for k in node.keywords]
            return ast.Call(node.func, [self.scope.bind(a, self.declarations) for a in node.args], keywords)
        return self.scope.bind(node, self.declarations)

    def _read_terms(self, pairs: list[tuple[int, ast.expr]], reserved: list[str]) -> None:
        left_out_of_dot = ("me", "s", "strata", "cluster")
        marked = [part for _, node in pairs for part in ast.walk(node) if called(part) in left_out_of_dot]
        marked += self.response_declaration.arguments.values() if self.response_declaration else []
        taken = {*names_in(self.response, *marked), *reserved, *(d.name for d in self._written.values())}
        expansion = Expansion(pairs, [c for c in self.scope.columns if c not in taken], self._prepare)
        self.intercept, self.cautions = expansion.intercept or self.left.absorbs_constant, expansion.cautions
        response = (text_of(self.response),)
        crossed = {label for term in expansion.terms if len(term) > 1 for label in term}
        for term in expansion.terms:
            nodes = [expansion.factors[label] for label in term]
            markers = {called(node) for node in nodes} & set(self._markers)
            if term == response:
                self.cautions.append(f"The response {term[0]} is also on the right side, where it is ignored.")
            elif not markers or (markers == {"strata"} and crossed.issuperset(term)):
                # Strata that are crossed with a term are a factor too.
                self.terms.append(term)
                self.factors.update(zip(term, nodes))
                for node in (node for node in nodes if markers and called(node) == "strata"):
                    self._add_marker(node)
            elif len(term) > 1:
                raise MEVSError(
                    f"{':'.join(term)} crosses s(), offset() or cluster() with another term. Add an offset by itself; "
                    f"for a curve that varies with x write s(z, by=x)."
                )
            else:
                self._add_marker(nodes[0])
        removed = [node for label, node in expansion.factors.items() if label not in self.factors]
        self.subtracted = self.scope.columns_in(*removed)

    def _read_expression(self, pairs: list[tuple[int, ast.expr]]) -> None:
        pieces = []
        for sign, node in pairs:
            node = self._prepare(with_ranges(node))
            if called(node) in ("s", "offset") and sign > 0:
                self._add_marker(node)
            else:
                pieces.append(self._prepare(node if sign > 0 else ast.UnaryOp(ast.USub(), node)))
        self.nonlinear = split_mean(pieces, self.parameters, set(self.declarations))
        self.factors = {text_of(node): node for node in self.nonlinear.linear.values() if node}

    def _add_marker(self, call: ast.expr) -> None:
        assert isinstance(call, ast.Call)
        true = self.error_prone(call)
        if called(call) == "strata":
            if true or call.keywords or not call.args:
                raise MEVSError(f"{text_of(call)} must hold exactly measured variables, with no me() and no options.")
            self.strata = list({text_of(node): node for node in [*self.strata, *call.args]}.values())
            return
        if called(call) == "cluster":
            self._add_cluster(call)
            return
        if called(call) == "offset":
            given = [*call.args, *(option.value for option in call.keywords)]
            if true or len(given) != 1 or any(option.arg != "object" for option in call.keywords):
                raise MEVSError(f"{text_of(call)} must hold one exactly measured value, with no me() variable.")
            self.offsets.append(given[0])
            return
        smooth = read_smooth(call)
        if true and self.parameters:
            raise MEVSError(
                f"{smooth.label} involves {true[0]}, which a model with start= cannot smooth. Use one or the other."
            )
        if any(self.error_prone(option) for option in smooth.options.values()):
            raise MEVSError(f"The options of {smooth.label} must be fixed, and cannot involve {true[0]}.")
        if any(other.label == smooth.label for other in self.smooths):
            raise MEVSError(f"{smooth.label} appears twice with different options. Keep one.")
        self.smooths.append(smooth)

    def _add_cluster(self, call: ast.Call) -> None:
        match call.args, call.keywords:
            case [ast.Name(name) | ast.Call(ast.Name("factor" | "as.factor"), [ast.Name(name)], [])], []:
                if self.cluster is None and self.scope.is_column(name):
                    self.cluster = name
                    return
        raise MEVSError(f"{text_of(call)} must be the only cluster() and name one column. Or pass groups=.")

    def namesakes(self) -> list[Declaration]:
        """The variables whose ``name=`` is that of a column which they do not read."""
        found = []
        for label, declared in self._written.items():
            truth = [node for name, node in declared.arguments.items() if name == "truth"]
            read = self.scope.columns_in(*declared.readings, *truth)
            if label in self.declarations and declared.name in self.scope.columns and declared.name not in read:
                found.append(self.declarations[label])
        return found

    def _check_errors_are_not_bypassed(self) -> None:
        columns_in = self.scope.columns_in
        exact, response = set(columns_in(*self.predictors(), *self.strata)), columns_in(self.response)
        owners: dict[str, str] = {}
        for label, declared in self.declarations.items():
            if not (read := columns_in(*declared.readings)):
                raise MEVSError(f"{label} reads no column of the data. Put a column inside me().")
            truth = columns_in(declared.arguments["truth"]) if "truth" in declared.arguments else []
            for column in read + truth:
                if column in response:
                    raise MEVSError(f"{label} reads {column}, which is part of the response. Use it once.")
                if column in exact:
                    raise MEVSError(
                        f"{column} is read by {label} and is also used outside it, where it would go "
                        f"uncorrected. Write the other term as a function of {label}."
                    )
                if owners.setdefault(column, label) != label:
                    raise MEVSError(
                        f"{owners[column]} and {label} both read {column}, so the declarations conflict. "
                        f"Declare the error once, on one scale, and write functions of that."
                    )


def _unquoted(node: ast.expr) -> ast.expr:
    """patsy's ``Q("a b")`` is a backticked name."""

    def rule(part: ast.expr) -> ast.expr | None:
        match part:
            case ast.Call(ast.Name("Q"), [ast.Constant(str() as name)]):
                return name_node(name)
        return None

    return rewrite(node, rule)
