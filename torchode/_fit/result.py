"""What `fit` returns."""

import os
import pickle
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchode._fit.data import Data, read_x, take_rows, to_tensor
from torchode._fit.model import Model
from torchode._fit.outcome import ADVICE, Outcome, Reason
from torchode._messages import import_extra, unknown_name

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_PREDICTED = 2**20  # Values at a time.


class Fits:
    """The fit of every curve. A tensor's leading axes, "...", are those of `y` without its last.

    Attributes:
        names: the P parameters, in the order of the model's arguments.
        params: `(..., P)`; NaN for a curve that could not be fitted.
        covariance: `(..., P, P)`, as from `curve_fit`.
        at_bound: `(..., P)`: the parameter lies on a bound.
        undetermined: `(..., P)`: the data do not narrow the parameter down within its bounds.
        cost: `(...)`: the weighted sum of squares, the Poisson deviance or the robust loss.
        dof: `(...)`: the number of points less that of free parameters.
        starts: `(...)`: how many descents the curve took.
        seed: repeats the run.
    """

    def __init__(
        self, table: Outcome, data: Data, model: Model, box: Tensor, loss: str, seed: int
    ) -> None:
        def shaped(column: Tensor) -> Tensor:
            return column.view((*data.shape, *column.shape[1:]))

        self.names, self.loss, self.seed = model.names, loss, seed
        self.params, self.covariance = shaped(table.params), shaped(table.covariance)
        self.at_bound, self.undetermined = shaped(table.at_bound), shaped(table.undetermined)
        self.cost, self.dof, self.starts = (
            shaped(table.cost),
            shaped(table.dof),
            shaped(table.starts),
        )
        self._reason, self._data = shaped(table.reason), data
        self._model: Model | bytes | None = model
        self._fixed = (box[..., 0] == box[..., 1]).all(0).tolist()

    @property
    def errors(self) -> Tensor:
        """Standard errors `(..., P)`: infinite if at a bound or undetermined, and 0 if fixed."""
        return self.covariance.diagonal(dim1=-2, dim2=-1).sqrt()

    @property
    def success(self) -> Tensor:
        """`(...)`: the curve was fitted, and its descent converged."""
        return self._reason <= Reason.SEARCHED

    @property
    def reason(self) -> Any:
        """Why the work on each curve ended: a NumPy array `(...)` of strings, or one string."""
        return np.array([one.text for one in Reason], object)[self._reason.cpu().numpy()]

    def __getitem__(self, name: str) -> Tensor:
        """One parameter of every curve: `(...)`."""
        if not isinstance(name, str):
            raise TypeError(f"give a parameter's name, not {name!r}; for a curve, index .params")
        if name not in self.names:
            raise KeyError(str(unknown_name("parameter", name, self.names)))
        return self.params[..., self.names.index(name)]

    def predict(self, x: Any = None) -> Tensor:
        """The fitted curves `(..., m)` at `x`, in a form that `fit` takes, or else at its x."""
        data = self._data
        if x is None:
            return self._values(slice(None), data.shared_x, data.own_x).view((*data.shape, -1))
        shared, own, several = read_x(x, data.shape, None)
        if data.several and not several and (shared is None or shared.ndim < 2):
            raise ValueError("the model has several variables; give x as a tuple, as for fit")
        return self._values(slice(None), shared, own).view((*data.shape, -1))

    @torch.no_grad()
    def _values(self, rows: Any, shared: Any, own: tuple[Any, ...]) -> Tensor:
        """(rows, m), for a shared x or for variables that are each (rows or 1, m)."""
        model = self._usable_model()
        params = self.params.reshape(-1, 1, len(self.names))[rows]
        if shared is not None and model.own_x:
            shared, own = None, tuple(shared.reshape(len(self._data.own_x), 1, -1))
        place = params.device, params.dtype
        if shared is None:
            m = own[0].shape[1]
            model = model if model.own_x else model.for_own_x()
        else:
            x = to_tensor(shared, *place)
            m = model.length_for(x, params[params.isfinite().all(2)][:1])
        values = params.new_full((len(params), m), torch.nan)
        fitted = params.isfinite().all(2)[:, 0].nonzero()[:, 0]
        for part in fitted.split(max(1, _PREDICTED // max(1, m))) if len(fitted) else ():
            if shared is None:
                picked = (to_tensor(take_rows(one, part.cpu().numpy()), *place) for one in own)
                x = torch.stack([one.expand(len(part), -1) for one in picked])
            found = model(x, params[part], m)[:, 0]
            values[part] = (
                found if shared is not None else found.where(~x.isnan().any(0), torch.nan)
            )
        return values

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each curve, under the labels of `y`: parameters, errors, and how it went."""
        pandas = import_extra("pandas", "study")
        shape, dim = self._data.shape, len(self.names)
        index = self._data.labels
        if index is None and len(shape) > 1:
            index = pandas.MultiIndex.from_product([range(length) for length in shape])

        def flat(tensor: Tensor, *tail: int) -> np.ndarray:
            return tensor.reshape(-1, *tail).cpu().numpy()

        def listed(marks: Tensor) -> np.ndarray:
            patterns, which = np.unique(flat(marks, dim), axis=0, return_inverse=True)
            texts = [", ".join(np.array(self.names)[pattern]) for pattern in patterns]
            return np.array(texts, object)[which.reshape(-1)]

        columns = dict(zip(self.names, flat(self.params, dim).T, strict=True))
        errors = zip(self.names, flat(self.errors, dim).T, strict=True)
        for name, values in (
            *((f"{name}_error", values) for name, values in errors),
            ("cost", flat(self.cost)),
            ("dof", flat(self.dof)),
            ("success", flat(self.success)),
            ("reason", np.reshape(self.reason, -1)),
            ("at_bound", listed(self.at_bound)),
            ("undetermined", listed(self.undetermined)),
        ):
            while name in columns:  # A parameter keeps its name.
                name += "_"
            columns[name] = values
        return pandas.DataFrame(columns, index=index)

    def plot(self, file: str | os.PathLike[str] | None = None, *, curves: Any = None) -> "Figure":
        """Plot a grid of data with their fitted curves, and return the matplotlib figure.

        Args:
            file: where to save the plot; the suffix chooses the format, such as .png or .svg.
            curves: up to 64 row numbers, or labels of the DataFrame. By default the 12 with the
                largest cost for each degree of freedom.
        """
        from torchode._fit.plot import plot_fits

        def values(row: int, x: Tensor | None) -> Tensor:
            data = self._data.take([row])
            return self._values([row], *((data.shared_x, data.own_x) if x is None else (x, ())))[0]

        badness = (self.cost / self.dof.clamp(min=1)).reshape(-1).cpu()
        return plot_fits(self._data, values, badness, np.reshape(self.reason, -1), curves, file)

    def __repr__(self) -> str:
        count, dim = self.cost.numel(), len(self.names)
        fitted = self.cost.reshape(-1).isfinite()
        params, errors, at_bound, undetermined = (
            tensor.reshape(-1, dim)[fitted].T.cpu().numpy()
            for tensor in (self.params, self.errors, self.at_bound, self.undetermined)
        )
        header = ["median", "5%", "95%", "median error", "at bound", "undetermined"]
        rows = [["", *(header if count > 1 else ["value", "error"])]]
        for k, name in enumerate(self.names if fitted.any() else ()):
            known = errors[k][np.isfinite(errors[k])]
            error = "fixed" if self._fixed[k] else f"{np.median(known):.2g}" if len(known) else "-"
            if count > 1:
                spread = [f"{value:.4g}" for value in np.quantile(params[k], [0.5, 0.05, 0.95])]
                marks = [f"{marks[k].sum():,}" for marks in (at_bound, undetermined)]
                rows.append([name, *spread, error, *marks])
            else:
                mark = (
                    "at bound" if at_bound[k, 0] else "undetermined" if undetermined[k, 0] else ""
                )
                rows.append([name, f"{params[k, 0]:.6g}", mark or error])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            f"Fits of {count:,} curve{'s' * (count != 1)}, {self.loss} loss, seed {self.seed}: "
            f"{int(self.success.sum()):,} succeeded"
        ]
        for name, *cells in rows if len(rows) > 1 else ():
            aligned = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))
            lines.append("  ".join(["", name.ljust(widths[0]), *aligned]))
        for reason, advice in ADVICE.items():
            if found := int((self._reason == reason).sum()):
                lines.append(f"  {found:,} {reason.text} ({advice})")
        return "\n".join(lines)

    def __getstate__(self) -> dict[str, Any]:
        """The model travels as bytes, so the numbers load even where the model cannot."""
        if not isinstance(self._model, Model):
            return vars(self)
        try:
            import cloudpickle as pickler
        except ImportError:
            pickler = pickle
        try:
            packed = pickler.dumps(self._model)
        except (pickle.PicklingError, AttributeError, TypeError):
            packed = None
        return vars(self) | {"_model": packed}

    def _usable_model(self) -> Model:
        if isinstance(self._model, bytes):
            self._model = pickle.loads(self._model)  # It came in the pickle of this very object.
        if not isinstance(self._model, Model):
            raise ValueError(
                "the model could not be pickled with these fits; define it at the top of a "
                "module or install cloudpickle, or call it yourself with .params"
            )
        return self._model
