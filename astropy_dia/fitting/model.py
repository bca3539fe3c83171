"""A fitted model, in the frames' units."""

from dataclasses import dataclass, field

from ..core.arrays import Array
from ..core.convolution import VaryingKernel
from ..core.design import SampleDesign
from ..core.polynomials import Layout
from ..core.solver import Cholesky
from .weights import Weighing


@dataclass
class Model:
    """Coefficients of the design's functions, with what is needed to refine them or judge them.

    ``matrix`` is the approximate normal matrix for ``weights``; ``factor`` adds ``penalty`` to it.
    """

    design: SampleDesign
    layout: Layout
    coefficients: Array
    weighing: Weighing
    penalty: Array | None = None
    weights: Array = field(init=False)
    matrix: Array = field(init=False)
    factor: Cholesky = field(init=False)
    iterations: int = 0

    @property
    def kernel(self) -> VaryingKernel:
        table = self.layout.split(self.coefficients)[0]
        return VaryingKernel.from_basis(self.design.kernels, table, self.design.blocks.shape)

    def predict(self) -> Array:
        return self.design.predict(self.layout, self.coefficients)

    def factorise(self) -> None:
        self.factor = Cholesky(self.matrix if self.penalty is None else self.matrix + self.penalty)

    def relayout(self, layout: Layout) -> None:
        self.coefficients = layout.join(*self.layout.split(self.coefficients))
        self.layout = layout
