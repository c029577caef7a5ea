"""Sign an address at the moment when it is opened. Tokens expire, so none is kept, and none is stored or printed."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from rs_covgmm.errors import ArgumentError, CovgmmError, DeniedError

Sign = str | Callable[[str], str]
"""The name of a provider, or a function from an address to a signed one."""


@dataclass(frozen=True)
class Signer:
    sign: Sign

    @classmethod
    def of(cls, sign: Sign) -> "Signer":
        return sign if isinstance(sign, Signer) else cls(sign)

    def __call__(self, url: str) -> str:
        sign = self.function()
        try:
            return str(sign(url))
        except Exception as error:  # a user's function may raise anything, and its words may hold a token
            raise DeniedError(f"{url}: could not be signed ({type(error).__name__}); check the credentials") from None

    def function(self) -> Callable[[str], str]:
        if not isinstance(self.sign, str):
            return self.sign
        try:
            import planetary_computer
        except ImportError:
            raise CovgmmError(
                f"sign is {self.sign}, whose package is missing; run pip install 'rs-covgmm[planetary-computer]'"
            ) from None
        return planetary_computer.sign

    def __reduce__(self) -> tuple[Any, ...]:
        """A lambda, or a function of a notebook, reaches a child process only by value."""
        import cloudpickle

        try:
            return _unpickled, (cloudpickle.dumps(self.sign),)
        except Exception as error:  # whatever the function holds may raise anything
            raise ArgumentError(f"sign cannot be sent to a worker ({error}); give a plain function") from None


def _unpickled(pickled: bytes) -> Signer:
    import cloudpickle

    return Signer(cloudpickle.loads(pickled))


current_signer: ContextVar[Signer | None] = ContextVar("signer", default=None)
"""Set by ``environment.signing``, and carried to workers with GDAL's options."""


def signed(name: str) -> str:
    """A name as GDAL is to open it now. Only web addresses are signed."""
    signer, url = current_signer.get(), name.removeprefix("/vsicurl/")
    if signer is None or not url.startswith(("http://", "https://")):
        return name
    return name.removesuffix(url) + signer(url)
