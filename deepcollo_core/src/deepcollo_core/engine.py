"""What strategies and neuron families are built from."""

from typing import TYPE_CHECKING

from deepcollo_core._lazy import lazy_exports

_HOMES = {
    "small_operations": "_engine.threads",
    "Discretization": "_engine.discretization",
    "Linearized": "_engine.discretization",
    "NotFinite": "_engine.discretization",
    "LeastSquares": "_engine.least_squares",
    "System": "_engine.system",
    "Array": "_types",
    "Collocation": "_geometry.points",
    "Field": "_engine.field",
    "Form": "_language.model",
    "Guide": "_components.family",
    "Layout": "_geometry.layout",
    "Model": "_language.model",
    "Order": "_types",
    "Parameters": "_components.family",
    "Patch": "_engine.patch",
    "Piece": "_geometry.points",
    "Points": "_geometry.points",
    "Run": "_engine.run",
    "Seams": "_geometry.points",
    "Stop": "_engine.run",
    "Term": "_types",
    "Triangle": "_engine.dense",
    "Verdict": "_engine.run",
    "block_rows": "_engine.dense",
    "compile_function": "_language.functions",
    "default_coordinates": "_language.functions",
    "factor_rows": "_engine.dense",
    "orders_below": "_engine.patch",
}

if TYPE_CHECKING:
    from deepcollo_core._components.family import Guide, Parameters
    from deepcollo_core._engine.dense import Triangle, block_rows, factor_rows
    from deepcollo_core._engine.discretization import Discretization, Linearized, NotFinite
    from deepcollo_core._engine.field import Field
    from deepcollo_core._engine.least_squares import LeastSquares
    from deepcollo_core._engine.patch import Patch, orders_below
    from deepcollo_core._engine.run import Run, Stop, Verdict
    from deepcollo_core._engine.system import System
    from deepcollo_core._engine.threads import small_operations
    from deepcollo_core._geometry.layout import Layout
    from deepcollo_core._geometry.points import Collocation, Piece, Points, Seams
    from deepcollo_core._language.functions import compile_function, default_coordinates
    from deepcollo_core._language.model import Form, Model
    from deepcollo_core._types import Array, Order, Term
else:
    __getattr__ = lazy_exports(__name__, _HOMES)

__all__ = [
    "Array",
    "Collocation",
    "Discretization",
    "Field",
    "Form",
    "Guide",
    "Layout",
    "LeastSquares",
    "Linearized",
    "Model",
    "NotFinite",
    "Order",
    "Parameters",
    "Patch",
    "Piece",
    "Points",
    "Run",
    "Seams",
    "Stop",
    "System",
    "Term",
    "Triangle",
    "Verdict",
    "block_rows",
    "compile_function",
    "default_coordinates",
    "factor_rows",
    "orders_below",
    "small_operations",
]
