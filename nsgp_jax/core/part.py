"""What every part of a model can say of itself, and the registry of parts."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, TypeVar

import equinox as eqx

from nsgp_jax.core.data import Data
from nsgp_jax.core.frame import Frame
from nsgp_jax.core.parameters import Parameter
from nsgp_jax.errors import check_choice


class Traits(NamedTuple):
    """What holds for one class of part. A subclass inherits none of it: a user's warp is a
    subclass of the identity, and need not be linear.

    Attributes:
        plain: It changes nothing, as the identity warp and the constant variance do.
        linear: A warp that is the same stretch everywhere.
        can_fold: A warp that may take two places to one.
        unit_free: A warp that can undo a change of unit along any axis.
        needs_matrix: It works only with a solver that forms the whole covariance matrix.
        rough: A correlation that falls linearly from 1, so that its matrices are well conditioned.
        words: What it means for the correlation, for the report.
    """

    plain: bool = False
    linear: bool = False
    can_fold: bool = True
    unit_free: bool = False
    needs_matrix: bool = False
    rough: bool = False
    words: str = ""


class Module(eqx.Module):
    """A module with Python's own methods. Equinox would make a pytree of one at each look-up,
    which takes longer than most of them do."""

    __getattribute__ = object.__getattribute__


class Part(Module):
    """A piece of a model. `meanings` explains its parameters, and `effects` names those that are
    too many to report. The `implied` fields are saved only if they are set."""

    meanings: ClassVar[dict[str, str]] = {}
    effects: ClassVar[tuple[str, ...]] = ()
    implied: ClassVar[tuple[str, ...]] = ()

    @property
    def on_lattice(self) -> bool:
        """Whether it has fields on the lattice."""
        return False

    def without_effects(self) -> Any:
        """Return the part that it shrinks to when its random effects vanish."""
        return self

    @property
    def traits(self) -> Traits:
        """Those that its own class was registered with."""
        return _TRAITS.get(type(self), Traits())

    def bound(self, data: Data) -> Any:
        """Return the part with whatever it must know of the kind of data."""
        return self

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        """Declare the parameters."""
        return {}

    def constants(self, frame: Frame) -> dict[str, Any]:
        """Return arrays to work out once and keep in `frame.constants`."""
        return {}

    def columns(self) -> tuple[str, ...]:
        """Name the covariates that it reads. It is handed those alone, in this order."""
        return ()

    def check(self, data: Data) -> None:
        """Raise `InputError` if it cannot be fitted to these data."""

    def describe(self) -> str:
        """Return the name that it goes by: that of an equal part, or else of one of its class."""
        alike = [(name, part) for name, part in _NAMED if type(part) is type(self)]
        equal = [name for name, part in alike if part == self]
        return [*equal, *(name for name, _ in alike), type(self).__name__][0]


Family = TypeVar("Family", bound=Part)

CLASSES: dict[str, type[Part]] = {}
"""By the key under which each is saved."""
_NAMED: list[tuple[str, Part]] = []
_TRAITS: dict[type, Traits] = {}


def register(
    cls: type[Part], *, key: str, names: Mapping[str, Part] | None = None, **traits: Any
) -> None:
    """Let a class of part be saved under `key`, and chosen by these `names`.

    The key is part of the saved format. The class must take its fields as keyword arguments.
    """
    if CLASSES.setdefault(key, cls) is not cls:
        raise ValueError(f"the key {key!r} already belongs to {CLASSES[key].__name__}")
    _TRAITS[cls] = Traits(**traits)
    _NAMED.extend((names or {}).items())


def as_names(given: str | Sequence[str]) -> tuple[str, ...]:
    """Return one name, or several, as a tuple."""
    return (given,) if isinstance(given, str) else tuple(given)


def named(family: type[Family]) -> dict[str, Family]:
    """Return the parts of a family that have names."""
    return {name: part for name, part in _NAMED if isinstance(part, family)}


def as_part(family: type[Family], given: object, what: str) -> Family:
    """Return a part of this family as it is, or look it up by name."""
    if isinstance(given, family):
        return given
    check_choice(what, given, named(family))
    return named(family)[str(given)]
