"""The eigenpairs of H y = ω B y for small dense matrices, in a basis that is orthonormal."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

_EPSILON = np.finfo(float).eps
_SAME = 1e-9  # eigenvalues with a smaller relative difference count as equal
_SKEW = 1e-5  # zero modes with a smaller product in B are not each other's partners


class Ritz(NamedTuple):
    """By rising |ω|.

    Attributes:
        vectors: In its columns, of length 1.
        norms: y·B·y; or if ω is complex, where that is zero, the product with y's partner.
    """

    values: np.ndarray
    vectors: np.ndarray
    norms: np.ndarray

    def only(self, chosen: np.ndarray) -> "Ritz":
        return Ritz(self.values[chosen], self.vectors[:, chosen], self.norms[chosen])

    @property
    def lack_energy(self) -> np.ndarray:
        """Flags on those with y·H·y ≤ 0, which each of H's negative directions leads to."""
        return (self.values.imag != 0) | (self.values.real * self.norms < 0)


def ritz_pairs(H: np.ndarray, B: np.ndarray, zero_modes: np.ndarray, scale: float) -> Ritz:
    """All but those of the `zero_modes`, which are columns. H is of about this `scale` on the
    smooth functions, and may be vast on others."""
    weights, sizes = (np.abs(H.diagonal()) + scale) ** -0.5, np.linalg.svd(zero_modes, False)
    Z = sizes.U[:, _SAME**0.5 * sizes.S.max(initial=0) < sizes.S]
    products, directions = np.linalg.eigh(Z.conj().T @ B @ Z)
    # Modes leave the conserved quantities B·Z alone, and among such changes Z itself does nothing.
    idle = Z @ directions[:, np.abs(products) < _SKEW]
    barred = weights[:, None] * np.hstack([B @ Z, idle])
    basis = weights[:, None] * np.linalg.qr(barred, "complete")[0][:, barred.shape[1] :]
    energies, directions = np.linalg.eigh(basis.conj().T @ H @ basis)
    energies[np.abs(energies) < _EPSILON] = _EPSILON
    basis = basis @ directions / np.sqrt(np.abs(energies))
    values, vectors = _signed_pairs(basis.conj().T @ B @ basis, np.sign(energies))
    vectors = basis @ vectors
    if Z.size:
        vectors += Z @ (
            np.linalg.pinv(B @ Z) @ (H @ vectors / np.real_if_close(values) - B @ vectors)
        )
    vectors /= np.linalg.norm(vectors, axis=0)
    images, grows = B @ vectors, values.imag != 0
    norms = np.sum(vectors.conj() * images, axis=0).real
    norms[grows] = np.abs(vectors[:, grows].conj().T @ images[:, grows]).max(axis=0, initial=0)
    return Ritz(values, vectors, norms).only(np.argsort(np.abs(values), kind="stable"))


def negative_count(H: np.ndarray, shift: float, scale: float) -> int:
    """Of the eigenvalues of H + shift."""
    weights = (np.abs(H.diagonal()) + scale) ** -0.5
    return int(
        np.sum(np.linalg.eigvalsh(weights[:, None] * (H + shift * np.eye(len(H))) * weights) < 0)
    )


def _signed_pairs(B: np.ndarray, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The finite eigenvalues of diag(signs) y = ω B y, and their vectors."""
    is_definite = (signs > 0).all()
    periods, vectors = np.linalg.eigh(B) if is_definite else scipy.linalg.eig(signs[:, None] * B)
    noise = 100 * _EPSILON * np.abs(periods).max(initial=0)
    finite = np.abs(periods) > noise
    periods, vectors = periods[finite].astype(complex), vectors[:, finite]
    gaps = noise + _SAME * np.abs(periods)
    periods.imag[np.abs(periods.imag) < gaps] = 0
    periods.real[np.abs(periods.real) < gaps * (periods.imag != 0)] = 0
    real = np.flatnonzero(periods.imag == 0)
    real = real[np.argsort(periods.real[real])]
    for equal in np.split(real, 1 + np.flatnonzero(np.diff(periods.real[real]) > gaps[real[1:]])):
        if (
            len(equal) > 1 and not is_definite
        ):  # any mix is an eigenvector, so choose orthogonal ones
            span = np.linalg.qr(vectors[:, equal])[0]
            vectors[:, equal] = span @ np.linalg.eigh(span.conj().T * signs @ span)[1]
    # A mode next to zero costs the others digits, which Rayleigh's quotient brings back.
    y = vectors[:, real]
    periods[real] = np.sum(y.conj() * (B @ y), axis=0).real / (signs @ np.abs(y) ** 2)
    return 1 / periods, vectors


def frequency_error(first_order: np.ndarray | float, size: np.ndarray | float) -> np.ndarray:
    """Of a frequency of this `size`. It is ω² that moves in proportion to a change of H, so next to
    zero the error is a square root."""
    return np.minimum(first_order * (1 + 2 * first_order / size), np.sqrt(2 * first_order * size))
