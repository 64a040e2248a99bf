"""SimpleITK, imported on first use. That takes a tenth of a second, and a dose from DICOM to DICOM never needs it."""

from __future__ import annotations

import importlib
import sys
from typing import TYPE_CHECKING, Any

__all__ = ["is_image", "sitk"]


class _OnFirstUse:
    def __getattr__(self, name: str) -> Any:
        return getattr(importlib.import_module("SimpleITK"), name)


if TYPE_CHECKING:
    import SimpleITK as sitk
    from typing_extensions import TypeIs
else:
    sitk = _OnFirstUse()


def is_image(value: object) -> TypeIs[sitk.Image]:
    return "SimpleITK" in sys.modules and isinstance(value, sitk.Image)
