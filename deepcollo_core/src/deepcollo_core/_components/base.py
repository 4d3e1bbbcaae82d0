"""What all plugin components share: frozen, strict, and found by `kind`."""

from collections.abc import Mapping
from typing import Any, ClassVar

from pydantic import (
    BaseModel,
    ConfigDict,
    ModelWrapValidatorHandler,
    ValidationInfo,
    model_validator,
)


class Component(BaseModel):
    """One model is a component's Python API, file schema and saved form.

    A field annotated with a role's base class, such as `Domain`, also takes a mapping with a
    `kind`, or the bare kind, and builds the installed component of that kind.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    role: ClassVar[str]
    kind: str

    @model_validator(mode="wrap")
    @classmethod
    def _build_by_kind(
        cls, data: Any, handler: ModelWrapValidatorHandler[Any], info: ValidationInfo
    ) -> Any:
        if "role" in cls.__dict__ and isinstance(data, str | Mapping):
            from deepcollo_core._registry import installed

            return installed().build(cls.role, data, info.context)
        return handler(data)
