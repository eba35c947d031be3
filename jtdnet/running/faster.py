"""The one way into `tuned/`. Everything else in this folder is plain JAX."""

from jtdnet.chunks.streams import F
from jtdnet.tuned import equivalents


def faster(plain: F, tuned: bool = True) -> F:
    """`plain`, or its twin in `tuned/`, which gives the same results up to rounding."""
    return equivalents().get(plain, plain) if tuned else plain  # type: ignore[return-value]
