"""`model.save(path)` and `load(path)`. docs/files.md describes what each kind of model holds."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from manilr.archive import ArchiveError, read_archive, write_archive
from manilr.estimators.settings import Unsaved, decode, encode
from manilr.support.atomic import PathLike
from manilr.support.checks import warn


class Saveable(BaseEstimator):
    """An estimator that can be written to a file without pickle.

    By default its state is its fitted attributes and the private ones that `_kept` names, which
    must be arrays or plain values. One that holds anything else extends `_state` and `_restore`.
    A private one that older files lack has its default as an attribute of the class.
    """

    _kinds: ClassVar[dict[str, type["Saveable"]]] = {}
    _kind: ClassVar[str]
    _kept: ClassVar[tuple[str, ...]] = ()  # as in the file, without the leading underscore

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith("manilr."):  # a user's subclass is saved as its parent
            cls._kind = cls.__name__
            cls._kinds[cls._kind] = cls

    def _state(self) -> dict[str, Any]:
        public = {name: value for name, value in vars(self).items() if _is_fitted_name(name)}
        return public | {name: getattr(self, f"_{name}") for name in self._kept}

    def _restore(self, state: dict[str, Any]) -> None:
        self.__dict__.update(
            {name: value for name, value in state.items() if _is_fitted_name(name)}
        )
        kept = [name for name in self._kept if name in state or not hasattr(self, f"_{name}")]
        self.__dict__.update({f"_{name}": state[name] for name in kept})

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape that each of the model's arrays must have, by its name in the file."""
        width = (self.n_features_in_,)
        return {"numbering": width, "feature_names_in_": width}

    def save(self, path: PathLike) -> None:
        """Write the fitted model to one file, which `manilr.load` opens.

        The file appears only when it is complete. It holds no code, so a setting that is a
        function or an object of your own is left out, with a warning.
        """
        check_is_fitted(self)
        names = self._kinds[self._kind]._get_param_names()
        parameters = {name: encode(getattr(self, name)) for name in names}
        state = self._state()
        arrays = {name: value for name, value in state.items() if isinstance(value, np.ndarray)}
        fitted = {name: encode(value) for name, value in state.items() if name not in arrays}
        if lost := list(_code_in(fitted)):
            raise TypeError(f"A model file holds no code, and this model needs its {lost[0]}.")
        for name in _code_in(parameters):
            warn(f"A model file holds no code: to fit the loaded model, set its {name} again.")
        settings = {"parameters": parameters, "fitted": fitted}
        settings["shapes"] = {name: list(array.shape) for name, array in arrays.items()}
        write_archive(path, self._kind, settings=settings, arrays=arrays)


def _is_fitted_name(name: str) -> bool:
    return name.endswith("_") and not name.startswith("_")


def _code_in(encoded: dict[str, Any]) -> Iterator[str]:
    return (name for name, value in encoded.items() if isinstance(decode(value), Unsaved))


def _check_shapes(arrays: dict[str, Any], shapes: dict[str, Any]) -> None:
    for name in arrays.keys() & shapes.keys():
        if arrays[name].shape != tuple(shapes[name]):
            raise ValueError(f"its arrays disagree in size: {name} has shape {arrays[name].shape}")


def check_positions(positions: Any, size: int) -> None:
    """Refuse an array from a model file that should index `size` things, and does not."""
    if positions.dtype.kind not in "iu" or np.any((positions < 0) | (positions >= size)):
        raise ValueError("its arrays disagree in size")


def load(path: PathLike) -> Any:
    """Open a model that its `save` method wrote. No code in the file is ever run.

    Raises
    ------
    ValueError
        If the file is not a model, is damaged, or comes from a newer version of manilr.

    Examples
    --------
    >>> import tempfile, manilr
    >>> model = manilr.RobustPCA().fit(manilr.datasets.make_low_rank((40, 30), 2).data)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     model.save(f"{folder}/model.manilr")
    ...     load(f"{folder}/model.manilr").n_components_
    2
    """
    archive = read_archive(path)
    if archive.kind not in Saveable._kinds:
        raise ArchiveError(f"{path} holds a {archive.kind}, which this manilr does not know.")
    try:
        parameters, fitted = (
            {name: decode(value) for name, value in archive.settings[group].items()}
            for group in ("parameters", "fitted")
        )
        model = Saveable._kinds[archive.kind](**parameters)
        _check_shapes(archive.arrays, archive.settings.get("shapes", {}))
        model._restore(fitted | archive.arrays)
        _check_shapes(archive.arrays, model._shapes())
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise ArchiveError(
            f"{path} is damaged, or is from a newer manilr: its {archive.kind} gives {error!r}."
        ) from error
    return model
