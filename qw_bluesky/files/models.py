"""Validated settings, with errors that read as sentences."""

from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from qw_bluesky.files.checks import suggestion


class Settings(BaseModel):
    """Frozen, finite, and without unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, content: Any) -> Any:
        if not isinstance(content, dict):
            return content
        for key, value in content.items():
            field = cls.model_fields.get(key)
            if field is None and cls.model_config["extra"] == "forbid":
                raise ValueError(f"unknown key {key!r}. {suggestion(key, cls.model_fields)}")
            if field and isinstance(value, bool) and field.annotation is not bool:
                raise ValueError(f"{key} cannot be {value}")  # pydantic would read it as 0 or 1
        return content

    @classmethod
    def parse(cls, content: Any, where: str) -> Self:
        """Validate `content`, or raise a ValueError that begins with `where`."""
        try:
            return cls.model_validate(content)
        except ValidationError as error:
            problems = []
            for problem in error.errors()[:3]:
                text = problem["msg"].removeprefix("Value error, ").rstrip(".")
                if not isinstance(problem["input"], dict | list):
                    text += f" (got {str(problem['input'])[:40]!r})"
                key = ".".join(map(str, problem["loc"]))
                problems.append(f"{key}: {text}" if key else text)
            raise ValueError(f"{where}: {'; '.join(problems)}.") from None
