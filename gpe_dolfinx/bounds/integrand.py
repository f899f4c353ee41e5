"""What the lower bound's forms need of one mesh: μ, and the true fields at any points."""

import numpy as np

from ..fem.energy import Energy
from ..fem.iterate import Iterate
from ..geometry.domains import Domain
from ..quadrature.pieces import pieces
from .forms import forms
from .legendre import Transform
from .parts import Parts, Rule, Sample

INSET = 1e-11  # of points on a cell's faces, since V may jump there, and W has quotients 0/0
_WALL = 1e40  # stands for a V that has no value at such a point


class Integrand:
    """Creating one is collective."""

    def __init__(self, domain: Domain, energy: Energy, iterate: Iterate, mu: float) -> None:
        self.space, self.u, self.mu = energy.space, iterate.u, mu
        self.is_in_free_space = energy.functional.is_in_free_space
        self.forms = forms(energy.functional, domain, self.space.mesh.map_degree > 1)
        self._fields = [pieces(field.exact, self.space.mesh) for field in energy.fields]
        self._is_quadratic = not energy.functional.inexact
        self.field_count = len(energy.fields)

    def at(self, parts: Parts, rule: Rule) -> tuple[Sample, np.ndarray]:
        """The sample, and the fields there."""
        sample = parts.at(rule, self.space.symmetry)
        fields = np.empty((len(self._fields), *sample.measure.shape))
        for values, field in zip(fields, self._fields, strict=True):
            for piece, cells in field:
                values[cells[parts.cells]] = piece.sample(sample.x[:, cells[parts.cells]])
        return sample, np.fmin(fields, _WALL)

    def rows(self, sample: Sample, fields: np.ndarray) -> np.ndarray:
        """The inputs of the forms."""
        x, (u, *t) = sample.x, sample.jets
        return np.concatenate([x, u, fields, np.full_like(x[:1], self.mu), *t])

    def transform(self, x: np.ndarray, fields: np.ndarray) -> Transform:
        return Transform(self.forms.interaction, self._is_quadratic, x, fields)
