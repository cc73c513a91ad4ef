"""Reading ``me()`` and ``s()``: specifications, with no numbers in them yet."""

import ast
from collections.abc import Callable
from dataclasses import dataclass

from ..exceptions import MEVSError, refuse_unknown
from ..measurement.kinds import KINDS_OF_ERROR
from ..measurement.misclassification import RATE_ARGUMENTS
from ..measurement.stated_uncertainty import POWERS, no_stated_size
from .algebra import with_ranges
from .functions import ELEMENTWISE
from .scope import Scope
from .syntax import called, name_node, rewrite, text_of
from .visits import at_each_visit

#: The arguments of ``me()`` that give the size of a continuous error.
SIZE_ARGUMENTS = ("var", "sd", "cv", "ratio", "reliability", "truth", "instrument")
#: Those that flag each reading, and so may be blank where a reading is.
FLAG_ARGUMENTS = ("below", "above")
#: The sets of arguments that may declare an error in the response.
RESPONSE_ERRORS = (
    {"sd"},
    {"var"},
    {"sd", "scatter"},
    {"var", "scatter"},
    {"sensitivity", "specificity"},
    {"matrix"},
    {"truth"},
    {"truth", "kind"},
)
#: The sizes that may be stated of one of several replicates.
SIZES_OF_A_REPLICATE = ("var", "sd", "cv")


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
    def subject(self) -> str | None:
        """The column in ``within=``."""
        node = self.arguments.get("within")
        return node.id if isinstance(node, ast.Name) else None

    def replicates(self, scope: Scope) -> list[ast.expr]:
        """Its readings; or with ``within=``, those of each of a subject's visits in turn."""
        if self.subject is None:
            return self.readings
        return at_each_visit(self.readings, scope)

    @property
    def truths(self) -> list[ast.expr]:
        """Its ``truth=``, if it has one."""
        return [node for name, node in self.arguments.items() if name == "truth"]

    @property
    def stated_variance(self) -> float | None:
        """The error variance, if this is a bare column whose error is declared by one number and nothing else."""
        if len(self.arguments) != 1 or len(self.readings) != 1 or text_of(self.readings[0]) != self.name:
            return None
        ((argument, size),) = self.arguments.items()
        match argument, size:
            case "var", ast.Constant(int() | float() as variance):
                return float(variance)
            case "sd", ast.Constant(int() | float() as sd):
                return float(sd) ** 2
        return None

    def bound(self, scope: Scope) -> "Declaration":
        """The same declaration, with its names bound to columns and constants."""
        readings = [scope.bind(with_ranges(node)) for node in self.readings]
        arguments = {key: scope.bind(node) for key, node in self.arguments.items()}
        return Declaration(self.name, readings, arguments)

    def signature(self) -> tuple[list[str], dict[str, str]]:
        """Its readings and arguments as text, by which two declarations can be compared."""
        readings = [text_of(node) for node in self.readings]
        arguments = {key: text_of(node) for key, node in self.arguments.items()}
        return readings, arguments


def _mentions_me(node: ast.expr) -> bool:
    return any(called(part) == "me" for part in ast.walk(node))


def _is_elementwise(node: ast.expr) -> bool:
    """Whether it calls only functions of one number at a time."""
    functions = filter(None, map(called, ast.walk(node)))
    return all(function.removeprefix("np.") in ELEMENTWISE for function in functions)


def _replicates(node: ast.expr) -> list[ast.expr] | None:
    """The readings in ``cbind(a, b)``, or in a function of one number at a time such as ``log(cbind(a, b))``."""
    calls = [part for part in ast.walk(node) if isinstance(part, ast.Call) and called(part) == "cbind"]
    if len(calls) != 1:
        return None
    (cbind,) = calls

    def with_reading(reading: ast.expr) -> ast.expr:
        return rewrite(node, lambda part: reading if part is cbind else None)

    if not _is_elementwise(with_reading(ast.Constant(0))):
        return None
    readings = cbind.args + [option.value for option in cbind.keywords]
    return [with_reading(reading) for reading in readings]


def _read_declaration(call: ast.Call, of_response: bool = False) -> Declaration | None:
    """What a call of ``me()`` declares. None for a bare ``me(w)``, which refers to a declaration elsewhere."""
    text = text_of(call)
    variable = _only_variable(call, text)
    arguments = {str(keyword.arg): keyword.value for keyword in call.keywords}
    refuse_unknown("me()", arguments, _known_arguments())

    # In a misclassified response, cbind() holds the successes and failures.
    is_counts = of_response and arguments.keys() & set(RATE_ARGUMENTS)
    replicates = None if is_counts else _replicates(variable)
    if replicates is not None:
        distinct = {text_of(reading) for reading in replicates}
        if len(distinct) < max(len(replicates), 2):
            raise MEVSError(f"{text} needs two or more different columns inside cbind().")
    if _mentions_me(variable):
        raise MEVSError(f"{text} has one me() inside another. Declare the error once.")
    if not arguments and not replicates:
        return None
    if "scatter" in arguments and not of_response:
        raise MEVSError(f"In {text}, scatter= belongs on the response, as in me(y, sd=s, scatter=0) ~ me(x, sd=sx).")
    if "se" in arguments and arguments.keys().isdisjoint(POWERS):
        raise no_stated_size(text)
    _require_one_size(text, arguments, replicated=bool(replicates) or "within" in arguments)

    readings = replicates or [variable]
    if "within" in arguments:
        _check_within(text, arguments["within"], readings)
    name = arguments.pop("name", ast.Constant(text_of(readings[0])))
    if not (isinstance(name, ast.Constant) and isinstance(name.value, str) and name.value):
        raise MEVSError(f'In {text}, name= must be text in quotes, such as name="w".')
    return Declaration(name.value, readings, arguments)


def _check_within(text: str, subject: ast.expr, readings: list[ast.expr]) -> None:
    if not isinstance(subject, ast.Name):
        raise MEVSError(f"In {text}, within= must be the name of the subjects' column, without quotes: within=id.")
    if not all(map(_is_elementwise, readings)):
        raise MEVSError(
            f"{text} compares readings between visits, so they may go only through functions of one number at a time, "
            f"such as log(). Compute the reading as a column first, or put the function outside me()."
        )


def _only_variable(call: ast.Call, text: str) -> ast.expr:
    """The one argument of ``me()`` that has no name."""
    if len(call.args) == 1:
        return call.args[0]
    if not call.args:
        raise MEVSError(f"{text} names no variable. Write me(w, sd=) or me(w, var=).")
    variable, size = map(text_of, call.args[:2])
    raise MEVSError(
        f"{text} does not say whether {size} is an SD (as in brms and simex) or a variance (as in mecor "
        f"and refitME). Write me({variable}, sd={size}) or me({variable}, var={size}); for replicates, "
        f"me(cbind(w1, w2))."
    )


def _known_arguments() -> list[str]:
    """The arguments of ``me()``, with those that each kind of error adds."""
    known = [*SIZE_ARGUMENTS, *RATE_ARGUMENTS, "by", "dist", "name", "within"]
    for kind in KINDS_OF_ERROR:
        known += kind.ARGUMENTS
    return list(dict.fromkeys(known))


def _require_one_size(text: str, arguments: dict[str, ast.expr], replicated: bool) -> None:
    """Refuse a declaration that gives the error's size twice, or not at all. Replicates may have a stated size."""
    if ("sensitivity" in arguments) != ("specificity" in arguments):
        raise MEVSError(f"{text} needs both sensitivity= and specificity=. Give 1 for one that is perfect.")
    sizes = [key for key in (*SIZE_ARGUMENTS, "sensitivity", "matrix") if key in arguments]
    clashes_with_replicates = replicated and sizes and sizes[0] not in SIZES_OF_A_REPLICATE
    if len(sizes) > 1 or clashes_with_replicates:
        given = [f"{key}=" for key in sizes]
        if replicated:
            given.insert(0, "replicates")
        raise MEVSError(f"{text} gives the error's size twice, by {' and '.join(given)}. Keep one.")
    if not sizes and not replicated and "dist" not in arguments:
        raise MEVSError(undeclared(text))


def response_declaration(left: ast.expr) -> Declaration | None:
    """The error that the left side of a formula declares, if any."""
    if not _mentions_me(left):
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
            f"binary by sensitivity= and specificity=, or matrix=; or else be shown by truth=. Error of unknown size "
            f"in a continuous response only adds noise, so write that bare."
        )
    return declared


def undeclared(text: str) -> str:
    """The message for a ``me()`` that has no size."""
    return (
        f"{text} does not say how large the error is. Give var=, sd=, cv=, reliability=, ratio=, truth= or "
        f"instrument=, or replicates as me(cbind(w1, w2)) or me(w, within=id); for a factor, sensitivity= and "
        f"specificity=, or matrix=."
    )


def find_declarations(nodes: list[ast.expr]) -> dict[str, Declaration]:
    """The declarations in the expressions, by label and in the order written."""
    declarations: dict[str, Declaration] = {}

    def note(part: ast.expr) -> ast.expr | None:
        if not (isinstance(part, ast.Call) and called(part) == "me"):
            return None
        declared = _read_declaration(part)
        if declared is None:
            return part
        first = declarations.setdefault(declared.label, declared)
        if first.signature() != declared.signature():
            raise MEVSError(
                f"The error of {declared.name} is declared twice, in conflicting ways. Declare it once, "
                f"then write {declared.label} or {declared.name}."
            )
        return part

    for node in nodes:
        rewrite(node, note)
    return declarations


def true_value_rule(declarations: dict[str, Declaration]) -> Callable[[ast.expr], ast.expr | None]:
    """A rule for ``rewrite`` that replaces each mention of a declared variable, in ``me()`` or not, by its label."""
    labels = {declared.name: label for label, declared in declarations.items()}
    for label, declared in declarations.items():
        if len(declared.readings) == 1:
            labels[text_of(declared.readings[0])] = label
    has_compound_reading = any(not isinstance(declared.readings[0], ast.Name) for declared in declarations.values())

    def rule(part: ast.expr) -> ast.expr | None:
        if isinstance(part, ast.Call) and called(part) == "me":
            if declared := _read_declaration(part):
                return name_node(declared.label)
            variable = text_of(part.args[0])
            if variable not in labels:
                raise MEVSError(undeclared(text_of(part)))
            return name_node(labels[variable])
        could_be_reading = has_compound_reading or isinstance(part, ast.Name)
        if could_be_reading and text_of(part) in labels:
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
        curve = f"s({text_of(self.variable)})"
        if self.by is None:
            return curve
        return f"{curve}:{text_of(self.by)}"


def read_smooth(call: ast.Call) -> SmoothTerm:
    """The term that a call of ``s()`` stands for."""
    if len(call.args) != 1:
        raise MEVSError(
            f"{text_of(call)} must have one variable, and its options by name. For two variables write "
            f"s(a) + s(b) or s(a, by=b)."
        )
    options = {str(keyword.arg): keyword.value for keyword in call.keywords}
    refuse_unknown("s()", options, ["k", "bs", "by", "fx", "knots", "bw", "degree"])
    return SmoothTerm(call.args[0], options.pop("by", None), options)
