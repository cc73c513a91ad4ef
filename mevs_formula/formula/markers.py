"""Reading ``me()`` and ``s()``: specifications, with no numbers in them yet."""

import ast
from collections.abc import Callable
from dataclasses import dataclass

from ..exceptions import MEVSError, refuse_unknown
from ..measurement.kinds import KINDS_OF_ERROR
from ..measurement.misclassification import RATE_ARGUMENTS
from .algebra import with_ranges
from .functions import ELEMENTWISE
from .scope import Scope
from .syntax import called, name_node, rewrite, text_of

SIZE_ARGUMENTS = ("var", "sd", "reliability", "truth", "instrument")
RESPONSE_ERRORS = ({"sd"}, {"var"}, {"sensitivity", "specificity"}, {"matrix"})


@dataclass(frozen=True)
class Declaration:
    """One error-prone variable. ``label`` is also the name of its true value in expressions."""

    name: str
    readings: list[ast.expr]
    arguments: dict[str, ast.expr]

    @property
    def label(self) -> str:
        return f"me({self.name})"

    @property
    def stated_variance(self) -> float | None:
        """Of a bare column whose error is declared by one number and nothing else."""
        if len(self.arguments) == len(self.readings) == 1 and text_of(self.readings[0]) == self.name:
            ((argument, size),) = self.arguments.items()
            if argument in ("var", "sd") and isinstance(size, ast.Constant) and isinstance(size.value, int | float):
                return float(size.value) ** (2 if argument == "sd" else 1)
        return None

    def bound(self, scope: Scope) -> "Declaration":
        """With its names bound to columns and constants."""
        readings = [scope.bind(with_ranges(node)) for node in self.readings]
        return Declaration(self.name, readings, {key: scope.bind(node) for key, node in self.arguments.items()})

    def signature(self) -> tuple[list[str], dict[str, str]]:
        return [text_of(r) for r in self.readings], {key: text_of(v) for key, v in self.arguments.items()}


def _replicates(node: ast.expr) -> list[ast.expr] | None:
    """The readings in ``cbind(a, b)``, or in a function of one number at a time such as ``log(cbind(a, b))``."""
    bound = [part for part in ast.walk(node) if isinstance(part, ast.Call) and called(part) == "cbind"]
    if len(bound) != 1:
        return None
    around = rewrite(node, lambda part: ast.Constant(0) if part is bound[0] else None)
    if any(name.removeprefix("np.") not in ELEMENTWISE for part in ast.walk(around) if (name := called(part))):
        return None

    def with_reading(reading: ast.expr) -> ast.expr:
        return rewrite(node, lambda part: reading if part is bound[0] else None)

    return [with_reading(reading) for reading in [*bound[0].args, *(option.value for option in bound[0].keywords)]]


def _read_declaration(call: ast.Call, of_response: bool = False) -> Declaration | None:
    """None for a bare ``me(w)``, which refers to a declaration elsewhere."""
    text = text_of(call)
    if len(call.args) != 1:
        if not call.args:
            raise MEVSError(f"{text} names no variable. Write me(w, sd=) or me(w, var=).")
        variable, size = map(text_of, call.args[:2])
        raise MEVSError(
            f"{text} does not say whether {size} is an SD (as in brms and simex) or a variance (as in mecor "
            f"and refitME). Write me({variable}, sd={size}) or me({variable}, var={size}); for replicates, "
            f"me(cbind(w1, w2))."
        )
    arguments = {str(keyword.arg): keyword.value for keyword in call.keywords}
    refuse_unknown(
        "me()",
        arguments,
        dict.fromkeys(
            [*SIZE_ARGUMENTS, *RATE_ARGUMENTS, "by", "dist", "name", *(a for k in KINDS_OF_ERROR for a in k.ARGUMENTS)]
        ),
    )
    first = call.args[0]
    # In a misclassified response, cbind() holds the successes and failures.
    is_counts = of_response and arguments.keys() & set(RATE_ARGUMENTS)
    replicates = None if is_counts else _replicates(first)
    replicated, readings = replicates is not None, [first] if replicates is None else replicates
    if replicated and len({text_of(reading) for reading in readings}) < max(len(readings), 2):
        raise MEVSError(f"{text} needs two or more different columns inside cbind().")
    if any(called(part) == "me" for part in ast.walk(first)):
        raise MEVSError(f"{text} has one me() inside another. Declare the error once.")
    if not arguments and not replicated:
        return None
    if ("sensitivity" in arguments) != ("specificity" in arguments):
        raise MEVSError(f"{text} needs both sensitivity= and specificity=. Give 1 for one that is perfect.")
    sizes = [key for key in (*SIZE_ARGUMENTS, "sensitivity", "matrix") if key in arguments]
    if len(sizes) > 1 or (replicated and sizes and sizes[0] not in ("var", "sd")):
        given = [*(["replicates"] if replicated else []), *(f"{key}=" for key in sizes)]
        raise MEVSError(f"{text} gives the error's size twice, by {' and '.join(given)}. Keep one.")
    if not sizes and not replicated and "dist" not in arguments:
        raise MEVSError(undeclared(text))
    name = arguments.pop("name", ast.Constant(text_of(readings[0])))
    if not (isinstance(name, ast.Constant) and isinstance(name.value, str) and name.value):
        raise MEVSError(f'In {text}, name= must be text in quotes, such as name="w".')
    return Declaration(name.value, readings, arguments)


def response_declaration(left: ast.expr) -> Declaration | None:
    if not any(called(part) == "me" for part in ast.walk(left)):
        return None
    if not (isinstance(left, ast.Call) and called(left) == "me"):
        raise MEVSError(
            f"In {text_of(left)}, me() must enclose the whole response, and its size be on that scale, as in "
            f"me(log(y), sd=s)."
        )
    declared = _read_declaration(left, of_response=True)
    if not declared or len(declared.readings) > 1 or set(declared.arguments) not in RESPONSE_ERRORS:
        raise MEVSError(
            f"{text_of(left)} is on the response, whose error must be stated by sd= or var= alone, or if it is "
            f"binary by sensitivity= and specificity=, or matrix=. Error of unknown size in a continuous response only "
            f"adds noise, so write that bare."
        )
    return declared


def undeclared(text: str) -> str:
    return (
        f"{text} does not say how large the error is. Give var=, sd=, reliability=, truth= or instrument=, "
        f"or replicates as me(cbind(w1, w2)); for a factor, sensitivity= and specificity=, or matrix=."
    )


def find_declarations(nodes: list[ast.expr]) -> dict[str, Declaration]:
    """By label, in the order written."""
    found: dict[str, Declaration] = {}

    def note(part: ast.expr) -> ast.expr | None:
        if not (isinstance(part, ast.Call) and called(part) == "me"):
            return None
        declared = _read_declaration(part)
        if declared and found.setdefault(declared.label, declared).signature() != declared.signature():
            raise MEVSError(
                f"The error of {declared.name} is declared twice, in conflicting ways. Declare it once, "
                f"then write {declared.label} or {declared.name}."
            )
        return part

    for node in nodes:
        rewrite(node, note)
    return found


def true_value_rule(declarations: dict[str, Declaration]) -> Callable[[ast.expr], ast.expr | None]:
    """For ``rewrite``: replaces every mention of a declared variable, with or without ``me()``, by its label."""
    labels = {d.name: label for label, d in declarations.items()}
    labels |= {text_of(d.readings[0]): label for label, d in declarations.items() if len(d.readings) == 1}
    compound = any(not isinstance(d.readings[0], ast.Name) for d in declarations.values())

    def rule(part: ast.expr) -> ast.expr | None:
        if isinstance(part, ast.Call) and called(part) == "me":
            declared = _read_declaration(part)
            label = declared.label if declared else labels.get(text_of(part.args[0]))
            if label is None:
                raise MEVSError(undeclared(text_of(part)))
            return name_node(label)
        if (compound or isinstance(part, ast.Name)) and text_of(part) in labels:
            return name_node(labels[text_of(part)])
        return None

    return rule


@dataclass(frozen=True)
class SmoothTerm:
    """One ``s()`` term, as written."""

    variable: ast.expr
    by: ast.expr | None
    options: dict[str, ast.expr]

    @property
    def label(self) -> str:
        return f"s({text_of(self.variable)})" + (f":{text_of(self.by)}" if self.by else "")


def read_smooth(call: ast.Call) -> SmoothTerm:
    if len(call.args) != 1:
        raise MEVSError(
            f"{text_of(call)} must have one variable, and its options by name. For two variables write "
            f"s(a) + s(b) or s(a, by=b)."
        )
    options = {str(keyword.arg): keyword.value for keyword in call.keywords}
    refuse_unknown("s()", options, ["k", "bs", "by", "fx", "knots", "bw", "degree"])
    return SmoothTerm(call.args[0], options.pop("by", None), options)
