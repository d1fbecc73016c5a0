"""Trained models as files. They hold tensors and plain values only, so loading one runs no code."""

import copy
import json
import shlex
from functools import cache
from itertools import chain
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, ClassVar, Self, TypeVar
from weakref import WeakKeyDictionary

import torch

from physiotorch.devices import queue_of
from physiotorch.files import atomically, digest

FORMAT_VERSION = 5  # `migrations` opens the earlier ones
KEY = "physiotorch"  # the key of the model in a model file or training checkpoint
COMPANIONS = "companions"  # the key of the models that were trained to go with this one, stored by task
CLASS_MARK = "::"  # separates a file from the class to load it as: FILE::module.Class
SHIPPED = Path(__file__).with_name("weights")


class Model(torch.nn.Module):
    """A module that can be rebuilt from its `settings`, the arguments of its constructor.

    A user's subclass is rebuilt from the arguments that it was called with. Its file records the class name, but that
    name is never imported: it is only compared with the class that the caller gives.
    """

    task: ClassVar[str]
    companion_of: ClassVar[str | None] = None  # the task of the model in whose file this one is stored
    training_settings: ClassVar[tuple[str, ...]] = ()  # settings that affect only training, not what the weights mean
    _call: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        model = super().__new__(cls)
        model.__dict__["_call"] = arguments, options
        return model

    def __init__(self, **settings: Any) -> None:
        super().__init__()
        self.settings = settings

    def stored(self) -> dict[str, Any]:
        state = {name: tensor.detach().cpu() for name, tensor in self.state_dict().items()}
        stored = {"format_version": FORMAT_VERSION, "task": self.task, "settings": self.settings, "state": state}
        return {KEY: stored | self._subclass()}

    def identity(self) -> str:
        """A hash that differs between models that may give different outputs."""
        state = {name: tensor.tolist() for name, tensor in self.state_dict().items()}
        return digest(self.settings, state, *self._subclass().values())

    def save(self, path: str | Path, companion: "Model | None" = None) -> None:
        self.require_storable()
        stored = self.stored()
        if companion is not None:
            stored[KEY][COMPANIONS] = {companion.task: companion.stored()[KEY]}
        with atomically(Path(path)) as partial, partial.open("wb") as file:
            torch.save(stored, file)

    def require_storable(self) -> None:
        call = self._subclass().get("call")
        if not _is_plain(call):
            plain = "numbers, strings, None, and lists and dicts of them"
            raise ValueError(f"{type(self).__name__}: a model file can hold only {plain} as arguments, got {call}")

    @classmethod
    def require_own(cls, stored: dict[str, Any], source: object) -> None:
        """Refuse a stored model of another task, or of a subclass other than this one."""
        if stored["task"] != cls.task:
            raise ValueError(f"{source}: expected a model for {cls.task}, got one for {stored['task']}")
        name = stored.get("class")
        if name and (_is_stock(cls) or str(name).rpartition(".")[2] != cls.__name__):
            raise ValueError(
                f"{source}: the model is a {name}, and a file never chooses the code that runs. "
                f"If you trust that class, name it: give {source}{CLASS_MARK}{name} as the model, "
                f"model.network._target_={name} to train, or an instance as `network` to load_from_checkpoint"
            )

    def _subclass(self) -> dict[str, Any]:
        kind = type(self)
        return {} if _is_stock(kind) else {"class": f"{kind.__module__}.{kind.__name__}", "call": self._call}


class Classifier(Model):
    """A model whose `forward` maps (..., feature) to (...) logits."""

    def prepare(self, inputs: torch.Tensor, label: torch.Tensor) -> None:
        """Fit what gradient descent does not, such as the input scaling, to a sample of training rows."""
        raise NotImplementedError

    def weigh_classes(self, inputs: torch.Tensor, label: torch.Tensor) -> None:
        """The part of `prepare` that changes only the loss, and so is done again in fine-tuning."""

    def losses(self, inputs: torch.Tensor, label: torch.Tensor) -> torch.Tensor:
        """(row,) losses. Training minimizes their mean."""
        return torch.nn.functional.binary_cross_entropy_with_logits(self(inputs), label, reduction="none")

    def fit(self, inputs: torch.Tensor, label: torch.Tensor, steps: int, rate: float) -> Self:
        """Adam on rows in memory, for experiments that need many small fits."""
        self.prepare(inputs, label)
        optimizer = torch.optim.Adam(self.parameters(), rate)
        for _ in range(steps):
            optimizer.zero_grad()
            self.losses(inputs, label).mean().backward()
            optimizer.step()
        return self

    @torch.no_grad()
    def probability(self, inputs: torch.Tensor) -> torch.Tensor:
        return self(inputs.to(next(self.parameters()).device)).sigmoid().to(inputs.device)


AnyModel = TypeVar("AnyModel", bound=Model)


def load_model(kind: type[AnyModel], source: AnyModel | str | Path | None) -> AnyModel:
    """The model itself, the one in a model file or checkpoint, or for None the shipped one.

    "FILE::module.Class" loads the file as that subclass of `kind`.
    """
    if isinstance(source, kind):
        return source
    if source is None:
        return _shipped(kind)  # type: ignore[arg-type]
    if not isinstance(source, str | Path):
        raise TypeError(f"model must be a {kind.__name__}, a path or None, got {type(source).__name__}")
    if CLASS_MARK in str(source) and not Path(source).exists():
        source, _, name = str(source).rpartition(CLASS_MARK)
        kind = _import_subclass(kind, name, source)
    stored = _read_own(kind, Path(source))
    try:
        arguments, options = stored.get("call") or ((), stored["settings"])
        with torch.random.fork_rng(devices=[]):  # initial weights are drawn, and must not move the caller's seed
            model = kind(*arguments, **options)
        model.load_state_dict(stored["state"])
    except (KeyError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"{source}: the model is damaged ({error})") from None
    return model.eval().requires_grad_(False)


def load_companion(kind: type[AnyModel], source: Model | str | Path | None) -> AnyModel:
    """The model of `kind` that the file `source` holds beside its own, or else the shipped one."""
    if isinstance(source, str | Path):
        path = _without_class(source)
        if kind.task in read_stored(path)[KEY].get(COMPANIONS, {}):
            return load_model(kind, path)
    return load_model(kind, None)


def placed_on(model: AnyModel, device: torch.device, dtype: torch.dtype | None = None) -> AnyModel:
    """The model on `device`. If it must move, it is copied, because other threads may be using the original.

    The copy of a model on the CPU serves later calls too, until the model changes.
    """
    tensor = next(chain(model.parameters(), model.buffers()))
    indexed_device = torch.empty(0, device=device).device  # "cuda" becomes "cuda:0", for example
    if tensor.device == indexed_device and dtype in (None, tensor.dtype):
        return model
    if not tensor.is_cpu or torch.compiler.is_compiling():
        return _moved(model, device, dtype)
    copies = _copies.setdefault(model, {})
    place = queue_of(device), dtype
    state = _state_of(model)
    if place not in copies or copies[place][0] != state:
        with torch.inference_mode(False):
            copies[place] = state, _moved(model, device, dtype)
    return copies[place][1]


_copies: WeakKeyDictionary[Model, dict[Any, tuple[list[Any], Any]]] = WeakKeyDictionary()


def _moved(model: AnyModel, device: torch.device, dtype: torch.dtype | None) -> AnyModel:
    return copy.deepcopy(model).to(device=device, dtype=dtype, non_blocking=device.type != "cpu")


def _state_of(model: Model) -> list[Any]:
    """The layers, their hooks and options, and the weights' bytes. A tensor's version misses changes to `data`."""
    state: list[Any] = []
    for layer in model.modules():
        state += [type(layer), *layer._forward_pre_hooks, *layer._forward_hooks]
        state += [option for option in vars(layer).values() if isinstance(option, int | float | str)]
    for tensor in chain(model.parameters(), model.buffers()):
        state += [tensor.requires_grad, tensor.detach().flatten().contiguous().view(torch.uint8).numpy().tobytes()]
    return state


def task_of(source: str | Path) -> str | None:
    """The job that a model file or checkpoint is for; None if there is no such file."""
    path = _without_class(source)
    return read_stored(path)[KEY]["task"] if path.is_file() else None


def load_weights(model: Model, source: str | Path | None) -> None:
    """Give `model` the weights of a model file or checkpoint, or for None the shipped ones."""
    path = Path(source or _shipped_file(type(model)))
    stored = _read_own(type(model), path)
    fixed = {name: value for name, value in stored["settings"].items() if name not in model.training_settings}
    differing = {name: value for name, value in fixed.items() if model.settings.get(name) != value}
    if differing:
        remedy = shlex.join(f"model.network.{name}={json.dumps(value)}" for name, value in differing.items())
        raise ValueError(f"{path}: the weights are of a network with other settings; give {remedy}")
    try:
        model.load_state_dict(stored["state"])
    except RuntimeError as error:
        raise ValueError(f"{path}: the weights do not fit the {type(model).__name__} ({error})") from None


def _read_own(kind: type[Model], path: Path) -> dict[str, Any]:
    """The stored model for `kind`'s task: a companion in the file if there is one, or else the main model."""
    stored = read_stored(path)[KEY]
    for_task = stored.get(COMPANIONS, {}).get(kind.task, stored)
    kind.require_own(for_task, path)
    return for_task


def _without_class(source: str | Path) -> Path:
    return Path(source) if Path(source).exists() else Path(str(source).rpartition(CLASS_MARK)[0])


def _import_subclass(kind: type[AnyModel], name: str, source: str) -> type[AnyModel]:
    try:
        found = resolve_name(name)
    except (AttributeError, ImportError, ValueError) as error:
        raise ValueError(f"{source}: cannot import {name} ({error}); is its folder in PYTHONPATH?") from None
    if not (isinstance(found, type) and issubclass(found, kind)):
        raise ValueError(f"{source}: expected a subclass of {kind.__name__} after {CLASS_MARK}, got {name}")
    return found


def _is_stock(kind: type) -> bool:
    """Whether the class is part of physiotorch, and not a user's subclass."""
    return kind.__module__.startswith(f"{__package__}.")


def _is_plain(value: object) -> bool:
    """Whether `value` can be stored without pickling a class. Types must match exactly, so a NumPy float fails."""
    if type(value) is dict:
        return _is_plain(list(value.items()))
    if type(value) is list or type(value) is tuple:
        return all(map(_is_plain, value))
    return type(value) in (bool, int, float, str, type(None))


@cache
def _shipped(kind: type[Model]) -> Any:
    return load_model(kind, _shipped_file(kind))


def _shipped_file(kind: type[Model]) -> Path:
    return SHIPPED / f"{kind.companion_of or kind.task}.pt"


def read_stored(path: Path) -> dict[str, Any]:
    """The whole contents of a model file or checkpoint."""
    if not path.is_file():
        raise ValueError(f"{path}: the model file is missing")
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
        version = int(stored[KEY]["format_version"])
        _ = stored[KEY]["task"]  # must be present
    except Exception:  # torch raises many kinds of error for a file that it did not write
        raise ValueError(f"{path}: expected a model file or checkpoint of physiotorch, got another file") from None
    if version > FORMAT_VERSION:
        raise ValueError(f"{path}: the model has format version {version}; this release reads up to {FORMAT_VERSION}")
    return stored
