"""The base of every table in a model file."""

from pydantic import BaseModel, ConfigDict


class Section(BaseModel):
    """Immutable, and strict: an unknown key, a number given as text or a NaN is an error."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)

    def require_below(self, lower: str, upper: str) -> None:
        if getattr(self, lower) >= getattr(self, upper):
            raise ValueError(
                f"{lower} ({getattr(self, lower):g}) must be below {upper} ({getattr(self, upper):g})"
            )
