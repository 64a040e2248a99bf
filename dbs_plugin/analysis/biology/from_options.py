"""A `Biology` from the words of a command line or a manifest."""

from collections.abc import Sequence
from typing import Any

from dbs_plugin.analysis.biology.weighting import Biology
from dicom_io.files.text_tables import require_number


def biology_from(rbe: Sequence[str], alpha_beta: Sequence[str], **more: Any) -> Biology:
    """Each α/β is a number for all tissue, or NAME=number for a structure."""
    by_name: dict[str, float] = {}
    for text in alpha_beta:
        name, _, value = text.rpartition("=")
        by_name.pop(name, None)  # where structures overlap, the one that was named last holds
        by_name[name] = require_number(value, f"--alpha-beta {text}")
    return Biology(rbe, alpha_beta_gy=by_name.pop("", None), alpha_beta_of=by_name, **more)
